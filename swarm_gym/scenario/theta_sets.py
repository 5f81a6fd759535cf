"""The benchmark's fixed sets of θ. A change to their values takes a new VERSION."""

import math

from swarm_gym.common.checks import Array, one_of, whole
from swarm_gym.common.randomness import Stream, generator
from swarm_gym.scenario.prior import Prior
from swarm_gym.scenario.scenario import Scenario
from swarm_gym.scenario.starts import start_parameters

VERSION = 1
SPLITS = {"test": Stream.TEST, "validation": Stream.VALIDATION, "shifted": Stream.SHIFTED}
MAX_EPISODES = 1_000_000
SHIFT = 0.15


def theta_set(scenario: Scenario, split: str, episodes: int, seed: int = 0) -> Array:
    """Independent draws, of which a shorter set is the beginning. Seed 0 is the benchmark's.

    In "shifted", one parameter of each θ lies outside its range, by up to SHIFT of its width.
    It stays valid, so one whose range leaves no room is never chosen.
    """
    priors = scenario.priors
    axes = len(priors.uncertain)
    random = generator(SPLITS[one_of("split", split, SPLITS)], seed, VERSION)
    draws = random.random((whole("episodes", episodes, 1, MAX_EPISODES), axes + 3))
    rows = priors.quantiles(draws[:, :axes])
    if split != "shifted":
        return rows
    rooms = {name: _room(scenario, name, priors[name]) for name in priors.uncertain}
    movable = [name for name in rooms if any(rooms[name])]
    if not movable:
        raise ValueError(
            "The shifted set needs an uncertain parameter other than bearing, an azimuth that "
            "goes all the way round, or a rise from -1 to 1."
        )
    for row, (which, side, depth) in zip(rows, draws[:, axes:], strict=True):
        name = movable[int(which * len(movable))]
        prior = priors[name]
        under, over = rooms[name]
        below = under and (side < 0.5 or not over)
        value = prior.low - (1 - depth) * under if below else prior.high + (1 - depth) * over
        row[list(priors).index(name)] = value
    return rows


def _room(scenario: Scenario, name: str, prior: Prior) -> tuple[float, float]:
    """How far a parameter may be shifted below its range, and above it."""
    low, high = prior.low, prior.high
    under = max(low / 2, 0)
    over = math.inf
    if name == "bearing":
        under = over = 0
    elif placing := start_parameters(scenario.attacker_start).get(name):
        over = placing.maximum - high
        if name.startswith("azimuth"):  # Any further would come round into the range again.
            under = over = max(math.pi - (high - low) / 2, 0)
        else:
            under = min(under, low - placing.minimum) if placing.minimum > 0 else low + 1
    reach = SHIFT * (high - low)
    return min(reach, under), min(reach, over)
