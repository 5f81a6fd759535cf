"""The benchmark's sets of θ, and playing any controller on θ of one's own choice."""

from typing import Any

from swarm_gym.benchmark.comparison import EPISODES
from swarm_gym.benchmark.scoring import episode_seed
from swarm_gym.common.checks import Array, whole
from swarm_gym.policies import rollout
from swarm_gym.policies.loading import scenario_for, to_policy
from swarm_gym.scenario import ScenarioLike, Thetas, load_scenario, theta_sets
from swarm_gym.scenario.catalog import FLAGSHIP


def theta_set(
    scenario: ScenarioLike = FLAGSHIP, split: str = "test", episodes: int = EPISODES, seed: int = 0
) -> list[dict[str, float]]:
    """The θ that `compare` plays. A shorter set is the beginning of a longer one.

    `split` is "test", "validation" for tuning, or "shifted" for θ just outside the prior. `seed` 0
    is the benchmark's set, and any other a fresh one.
    """
    scenario = load_scenario(scenario)
    return scenario.priors.as_dicts(theta_sets.theta_set(scenario, split, episodes, seed))


def episode_costs(defender: Any, scenario: ScenarioLike, thetas: Thetas, seed: int = 0) -> Array:
    """The J of one episode for each θ, which are in any form that `simulate` takes.

    `defender` is anything that `compare` takes as one. `seed` draws the luck of `sampled` coupling
    and the noise of any sensor, as it does there.
    """
    scenario = load_scenario(scenario)
    policy = to_policy(defender, scenario)
    rows = scenario.theta_rows(thetas)
    first_seed = episode_seed(whole("seed", seed, 0), 0)
    return rollout.play_episodes(policy, scenario, rows, first_seed)[0]


def record_episode(
    defender: Any,
    scenario: ScenarioLike | None = None,
    theta: Thetas | None = None,
    seed: int = 0,
    *,
    episode: int | None = None,
    split: str = "test",
) -> rollout.Episode:
    """Play one episode, and keep all of it, as `viz.write_movie` takes it.

    Args:
        defender: Anything that `compare` takes as one.
        scenario: What it is to play. The default is as in `compare`.
        theta: A dict or an array. What a dict leaves out is nominal.
        seed: Seeds `sampled` coupling and any sensor. With `episode`, it is that of `compare`.
        episode: In place of `theta`, the index of an episode of `compare`, counted from 0. It is
            played again with the same θ, luck and noise.
        split: The set of θ that `episode` counts in.
    """
    scenario = scenario_for({"defender": defender}, scenario)
    if episode is None:
        (row,) = scenario.theta_rows([scenario.check_theta({} if theta is None else theta)])
    elif theta is not None:
        raise ValueError("Give theta or episode, not both: an episode has its own θ.")
    else:
        index = whole("episode", episode, 0, theta_sets.MAX_EPISODES - 1)
        row = theta_sets.theta_set(scenario, split, index + 1, seed)[index]
        seed = episode_seed(seed, index)
    return rollout.record(to_policy(defender, scenario), scenario, row, seed)
