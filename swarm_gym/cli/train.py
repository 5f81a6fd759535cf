import atexit
import gc
from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from swarm_gym.cli import options as o
from swarm_gym.cli.output import note, progress_bars, show
from swarm_gym.common.checks import require_extra, whole
from swarm_gym.storage.seeds import BEST, seed_name


def command(
    recipe: Annotated[Path | None, Argument(help="A TOML recipe.", show_default="PPO")] = None,
    env: o.Env = None,
    scenario: o.ScenarioFile = None,
    model: o.Model = None,
    algorithm: Annotated[str | None, Option(help="ppo, sac or recurrent-ppo.")] = None,
    steps: Annotated[int | None, Option(help="Environment steps for each seed.")] = None,
    seeds: Annotated[int, Option(help="How many seeds to train, from --seed on.")] = 1,
    out: o.Folder = None,
    resume: Annotated[
        bool, Option("--resume", help="Go on from the checkpoints in --out. They run pickle.")
    ] = False,
    force: o.Force = False,
    workers: o.Workers = 1,
    scheduler: o.Scheduler = None,
    seed: o.Seed = 0,
    json: o.Json = False,
) -> None:
    """Train a controller with Stable-Baselines3."""
    chosen = o.chosen_scenario(env, scenario, model, seed)
    require_extra("stable_baselines3", "train")
    # Torch brings a million objects, which the collector would search often, and again at exit.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    from swarm_gym.jobs import make_executor
    from swarm_gym.rl.recipe import Recipe, read_recipe, recipe_from, recipe_table, with_steps
    from swarm_gym.rl.training import train_seeds

    settings = read_recipe(recipe) if recipe else Recipe()
    if algorithm not in (None, settings.learner.algorithm):
        settings = recipe_from(recipe_table(settings) | {"algorithm": algorithm})
    if steps is not None:
        settings = with_steps(settings, steps)
    numbers = range(seed, seed + whole("--seeds", seeds, 1, 1000))
    with o.results_folder(out, "train", resume) as folder:
        try:
            with make_executor(workers, scheduler) as executor, progress_bars() as report:
                policies = train_seeds(
                    settings, chosen, numbers, folder, resume, executor, report, force
                )
        except KeyboardInterrupt:
            note(f"Interrupted. To go on, repeat the command with --out {folder} --resume.")
            raise Exit(130) from None
    runs = [
        {
            "seed": number,
            "untrained_cost": policy.training["curve"][0]["cost"],
            "validation_cost": policy.training["chosen"]["cost"],
            "path": str(folder / seed_name(number) / BEST),
        }
        for number, policy in zip(numbers, policies, strict=True)
    ]
    rows = [[f"{v:.3g}" if isinstance(v, float) else str(v) for v in run.values()] for run in runs]
    show(json, {"runs": runs}, [["seed", "untrained J", "best validation J", "policy"], *rows])
