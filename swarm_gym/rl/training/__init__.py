"""From a recipe to trained policies: the seeds of a run, as independent jobs in one folder."""

import itertools
import os
import tempfile
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path

from swarm_gym.common.checks import whole
from swarm_gym.jobs import run_jobs, shares_disk
from swarm_gym.policies.interface import Interface, guided_interface
from swarm_gym.policies.learned.network_policy import NetworkPolicy
from swarm_gym.rl.recipe import AnyRecipe, Recipe, read_recipe
from swarm_gym.rl.training.run import Progress, Task, train_seed
from swarm_gym.scenario import Scenario, ScenarioLike, load_scenario
from swarm_gym.scenario.catalog import FLAGSHIP
from swarm_gym.storage.files import PathLike, blaming, stamp, write_bytes, write_json
from swarm_gym.storage.runs import claim_folder, locked, unfinished
from swarm_gym.storage.seeds import BEST, CHECKPOINT, RECORD, read_records, seed_name, seeds_in

Files = dict[str, bytes]

# SB3 draws from global generators, which a worker's threads would share.
_ONE_AT_A_TIME = threading.Lock()
# The jobs of an array start together, and take turns at the record.
_RECORD_WAIT_SECONDS = 5


def train(
    scenario: ScenarioLike = FLAGSHIP,
    recipe: AnyRecipe | PathLike | None = None,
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
        recipe: A recipe, or the path of one in TOML. The default is a million steps of PPO.
        seed: Seeds the weights and the episodes.
        out: The run's folder, which may hold other seeds of the same recipe and scenario. This one
            is kept in its `seed-N`. With None, nothing is kept.
        resume: Whether to go on from this seed, if it is there. Otherwise it is refused.
        force: Whether to replace it instead, or the whole run if that is another recipe's.
        progress: Called with the phase, its steps done and in all, and the best validation J.

    Returns:
        The policy that did best on the validation θ. Its `training` has the learning curve, and
        `save(path)` writes it for `load_policy`.
    """
    scenario = load_scenario(scenario)
    if isinstance(recipe, str | os.PathLike):
        recipe = read_recipe(recipe)
    if not isinstance(recipe, AnyRecipe | None):
        raise ValueError(f"recipe must be a Recipe or the path of one, got {recipe!r}.")
    if resume and out is None:
        raise ValueError("resume needs out, to say what to resume.")
    recipe = recipe or Recipe()
    with tempfile.TemporaryDirectory() if out is None else nullcontext(out) as folder:
        return train_seeds(recipe, scenario, [seed], Path(folder), resume, None, progress, force)[0]


def train_seeds(
    recipe: AnyRecipe,
    scenario: Scenario,
    seeds: Sequence[int],
    out: Path,
    resume: bool = False,
    executor: Executor | None = None,
    progress: Progress | None = None,
    force: bool = False,
) -> list[NetworkPolicy]:
    """Return each seed's best policy. `progress` gets no cost while the seeds are in workers."""
    seeds = [whole("seed", seed, 0) for seed in seeds]
    learner = recipe.learner
    interface = Interface(learner.observation, learner.action)
    if learner.guide:
        from swarm_gym.ocp.planning.plan import load_plan  # It is slow to import.

        interface = guided_interface(scenario, load_plan(learner.guide, scenario).controls)
    task = Task(recipe, scenario, interface)
    with _claim_run(out, task, seeds, resume, force) as work:
        folders = {seed: work / seed_name(seed) for seed in seeds}
        if executor is None:
            for seed, folder in folders.items():
                train_seed(task, seed, folder, progress)
        else:
            _train_in_workers(task, folders, executor, progress or (lambda *_: None))
        return [NetworkPolicy.load(folder / BEST) for folder in folders.values()]


def _train_in_workers(
    task: Task, folders: dict[int, Path], executor: Executor, progress: Progress
) -> None:
    done = itertools.count(1)

    def collect(index: int, files: Files | None) -> None:
        _write(list(folders.values())[index], files or {})
        progress("seeds", next(done), len(folders))

    progress("seeds", 0, len(folders))
    if shares_disk(executor):
        run_jobs(train_seed, [(task, *each) for each in folders.items()], executor, collect)
    else:
        jobs = [(task, seed, _read(f, BEST) | _read(f, CHECKPOINT)) for seed, f in folders.items()]
        run_jobs(_train_away, jobs, executor, collect)


@contextmanager
def _claim_run(
    out: Path, task: Task, seeds: list[int], resume: bool, force: bool
) -> Iterator[Path]:
    """Seeds join a run of their own recipe and scenario. Any other run gives way whole."""

    def check(folder: Path) -> None:
        for path, record in read_records(folder).items():
            with blaming(path):
                task.check_goes_on_from(record["recipe"], record["scenario"], may_extend=resume)

    replaces = resume and unfinished(out / RECORD).exists()
    if force and not resume:
        replaces = True
        with suppress(ValueError):
            check(out)
            replaces = False
    names = [seed_name(seed) for seed in sorted({*seeds, *(seeds_in(out) if replaces else ())})]
    names = [RECORD] * replaces + names
    with claim_folder(out, names, force=force, resume=resume, refuse=True) as work:
        # Even when its seeds are replaced, a run that is joined keeps its record where it is.
        home = work if replaces else out
        with nullcontext() if replaces else locked(out / RECORD, _RECORD_WAIT_SECONDS):
            check(home)
            write_json(home / RECORD, stamp("run") | task.record())
        try:
            yield work
        finally:
            if not seeds_in(home):  # A run that never began must not bind the folder.
                (home / RECORD).unlink(missing_ok=True)


def _read(folder: Path, pattern: str = "*") -> Files:
    files = (path for path in folder.rglob(pattern) if path.is_file())
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


def _write(folder: Path, files: Files) -> None:
    for name, content in files.items():
        write_bytes(folder / name, content)


def _train_away(task: Task, seed: int, files: Files) -> Files:
    """On a cluster the seed's folder travels with the job."""
    with _ONE_AT_A_TIME, tempfile.TemporaryDirectory() as scratch:
        _write(Path(scratch), files)
        train_seed(task, seed, Path(scratch))
        return _read(Path(scratch))
