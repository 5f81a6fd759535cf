"""The benchmark's fixed sets of θ. A change to their values takes a new VERSION."""

import warnings

from swarm_gym._checks import Array, one_of, whole
from swarm_gym._random_streams import Stream, generator
from swarm_gym.scenario.models import OPTIONAL
from swarm_gym.scenario.scenario import Scenario
from swarm_gym.scenario.stiffness import is_stiff

VERSION = 1
SPLITS = {"test": Stream.TEST, "validation": Stream.VALIDATION, "shifted": Stream.SHIFTED}
MAX_EPISODES = 1_000_000
SHIFT = 0.15
_STEP_TESTED = 4096


def theta_set(scenario: Scenario, split: str, episodes: int, seed: int = 0) -> Array:
    """Independent draws, of which a shorter set is the beginning. Seed 0 is the benchmark's.

    In "shifted", one parameter of each θ lies outside its range, by up to SHIFT of its width.
    """
    priors, axes = scenario.priors, len(scenario.priors.uncertain)
    random = generator(SPLITS[one_of("split", split, SPLITS)], seed, VERSION)
    draws = random.random((whole("episodes", episodes, 1, MAX_EPISODES), axes + 3))
    rows = priors.quantiles(draws[:, :axes])
    if split != "shifted":
        return rows
    movable = [name for name in priors.uncertain if name not in OPTIONAL]
    if not movable:
        raise ValueError("The shifted set needs an uncertain parameter other than bearing.")
    for row, (which, side, depth) in zip(rows, draws[:, axes:], strict=True):
        name = movable[int(which * len(movable))]
        low, high = priors[name].low, priors[name].high
        reach = SHIFT * (high - low)
        below = side < 0.5 and low > 0
        value = low - (1 - depth) * min(reach, low / 2) if below else high + (1 - depth) * reach
        row[list(priors).index(name)] = value
    stiff = [is_stiff(scenario, theta) for theta in priors.as_dicts(rows[:_STEP_TESTED])]
    if any(stiff):
        warnings.warn(
            f"Step {scenario.step:g} is too coarse for {sum(stiff) / len(stiff):.2%} of the "
            "shifted θ, whose costs may be inaccurate.",
            stacklevel=2,
        )
    return rows
