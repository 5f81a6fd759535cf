"""What is recorded of how a controller was made, in JSON values."""

from typing import Any, TypedDict


class CurvePoint(TypedDict):
    """One validation during training."""

    phase: str
    """"untrained", "gradient", or the recipe's algorithm."""
    steps: int
    """The environment steps so far."""
    cost: float
    """J on the validation θ."""


class Provenance(TypedDict, total=False):
    """How a controller was made. Each kind has the keys that apply to it."""

    core_seconds: float
    """The CPU time that solving or training took."""
    status: str
    """A plan's."""
    read_as: str
    """The layout that a file of bare controls was taken to have."""
    recipe: dict[str, Any]
    """A trained policy's, as the keywords of `Recipe`."""
    seed: int
    """The seed of its training."""
    curve: list[CurvePoint]
    """Its learning curve."""
    chosen: CurvePoint
    """The point of the curve whose weights the policy has."""
