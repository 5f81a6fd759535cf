"""`train`: one policy from a recipe, as `swarm-gym train` makes it."""

import tempfile
from collections.abc import Callable
from contextlib import nullcontext
from pathlib import Path

from swarm_gym.policies.learned.network_policy import NetworkPolicy
from swarm_gym.rl.recipe import Recipe, read_recipe
from swarm_gym.scenario import ScenarioLike, load_scenario
from swarm_gym.scenario.catalog import FLAGSHIP
from swarm_gym.storage.files import PathLike


def train(
    scenario: ScenarioLike = FLAGSHIP,
    recipe: Recipe | PathLike | None = None,
    seed: int = 0,
    out: PathLike | None = None,
    *,
    resume: bool = False,
    force: bool = False,
    progress: Callable[[str, int, int, float], None] | None = None,
) -> NetworkPolicy:
    """Train a controller with Stable-Baselines3.

    Args:
        scenario: An environment id, a TOML file or a `Scenario`.
        recipe: A `Recipe`, or the path of one in TOML. The default is a million steps of PPO.
        seed: Seeds the weights and the episodes.
        out: The run is kept in the folder `seed-N` of this one. With None, nothing is kept.
        resume: Whether to go on from a run in that folder. Otherwise one there is refused.
        force: Whether to delete that run instead.
        progress: Called with the phase, its steps done and in all, and the best validation J.

    Returns:
        The policy that did best on the validation θ. Its `training` has the learning curve, and
        `save(path)` writes it for `load_policy`.
    """
    # It loads sb3-contrib and CasADi, which envs do without.
    from swarm_gym.rl.training import seeds

    scenario = load_scenario(scenario)
    if isinstance(recipe, str | Path):
        recipe = read_recipe(recipe)
    if not isinstance(recipe, Recipe | None):
        raise ValueError(f"recipe must be a Recipe or the path of one, got {recipe!r}.")
    if resume and out is None:
        raise ValueError("resume needs out, to say what to resume.")
    report = progress or (lambda *_: None)
    with tempfile.TemporaryDirectory() if out is None else nullcontext(out) as folder:
        (policy,) = seeds.train(
            recipe or Recipe(), scenario, [seed], Path(folder), resume, progress=report, force=force
        )
    return policy
