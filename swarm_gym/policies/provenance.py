"""What is recorded of how a defender was made, in JSON values."""

from typing import Any, TypedDict


class CurvePoint(TypedDict):
    """One validation: the phase of training, the environment steps so far, and J."""

    phase: str
    steps: int
    cost: float


class Provenance(TypedDict, total=False):
    """Each kind of defender has the keys that apply to it."""

    core_seconds: float
    """The CPU time that solving or training took."""
    status: str
    """A plan's."""
    read_as: str
    """The layout that a file of bare controls was taken to have."""
    recipe: dict[str, Any]
    """A trained policy's, as the keywords of `Recipe`."""
    seed: int
    curve: list[CurvePoint]
    chosen: CurvePoint
    """The point of the curve whose weights the policy has."""
