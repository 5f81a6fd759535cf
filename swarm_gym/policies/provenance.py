"""What is recorded of how a controller was made, in JSON values."""

from typing import NotRequired, TypedDict


class CurvePoint(TypedDict):
    """One validation during training."""

    phase: str
    """"untrained", "gradient", or the recipe's algorithm."""
    steps: int
    """The environment steps so far."""
    cost: float
    """J on the validation θ."""


class RecipeRecord(TypedDict):
    """The fields of `rl.Recipe`, as a dict that it takes as keywords."""

    algorithm: str
    network: str
    observation: str
    action: str
    reward: str
    precision: str
    steps: int
    envs: int
    group: int
    width: int
    learning_rate: float
    batch_size: int
    epochs: int
    gamma: float
    gae_lambda: float
    log_std: float
    validations: int
    validation_episodes: int
    guide: str
    gradient_steps: int
    gradient_batch: int
    gradient_rate: float
    focus: NotRequired[bool]
    steering: NotRequired[bool]
    tell_theta: NotRequired[bool]
    backward_softening: NotRequired[float]


class Provenance(TypedDict, total=False):
    """How a controller was made. Each kind has the keys that apply to it."""

    core_seconds: float
    """The CPU time that solving or training took."""
    status: str
    """A plan's."""
    read_as: str
    """The layout that a file of bare controls was taken to have."""
    recipe: RecipeRecord
    """A trained policy's, as the keywords of `Recipe`."""
    seed: int
    """The seed of its training."""
    curve: list[CurvePoint]
    """Its learning curve."""
    chosen: CurvePoint
    """The point of the curve whose weights the policy has."""
