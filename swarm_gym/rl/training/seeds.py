"""`train`: several seeds of one recipe, as independent jobs."""

import tempfile
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from contextlib import ExitStack
from functools import partial
from pathlib import Path

from swarm_gym.common.checks import whole
from swarm_gym.jobs import run_jobs, shares_disk
from swarm_gym.policies.interface import Interface, guided_interface
from swarm_gym.policies.learned.network_policy import NetworkPolicy
from swarm_gym.rl.recipe import Recipe
from swarm_gym.rl.training.run import BEST, CHECKPOINT, LOGS, train_seed
from swarm_gym.scenario import Scenario
from swarm_gym.storage.claims import Claim, check_writable, claim
from swarm_gym.storage.files import write_bytes

Files = dict[str, bytes]

# SB3 draws from global generators, which a worker's threads would share.
_ONE_AT_A_TIME = threading.Lock()


def seed_folder(out: Path, seed: int) -> Path:
    return out / f"seed-{seed}"


def run_files(folder: Path) -> list[Path]:
    """What a seed writes into its folder. The first bears the lock."""
    return [folder / CHECKPOINT, folder / BEST, folder / LOGS]


def _read(folder: Path, pattern: str = "*") -> Files:
    files = (path for path in folder.rglob(pattern) if path.is_file())
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


def _write(folder: Path, files: Files) -> None:
    for name, content in files.items():
        write_bytes(folder / name, content)


def _train_away(
    recipe: Recipe, scenario: Scenario, interface: Interface, seed: int, files: Files
) -> Files:
    """On a cluster the run's folder travels with the job."""
    with _ONE_AT_A_TIME, tempfile.TemporaryDirectory() as scratch:
        _write(Path(scratch), files)
        train_seed(recipe, scenario, interface, seed, Claim(Path(scratch), [], force=False))
        return _read(Path(scratch))


def _handed_over(claims: dict[Path, Claim], resume: bool, force: bool) -> list[Claim]:
    """A copy of each claim, by which its seed clears its folder only when it begins to write."""
    for folder in claims:
        check_writable(folder / BEST)
        if not (resume or force) and any((folder / name).exists() for name in (BEST, CHECKPOINT)):
            raise ValueError(
                f"{folder} already holds a run. Pass --resume or --force "
                "(in Python, resume=True or force=True), or choose another folder."
            )
    copies = []
    for folder, held in claims.items():
        if resume:
            held.resume_from(folder / CHECKPOINT)
        copies.append(Claim(folder, held.earlier, held.force))
        held.keep()
    return copies


def train(
    recipe: Recipe,
    scenario: Scenario,
    seeds: Sequence[int],
    out: Path,
    resume: bool = False,
    executor: Executor | None = None,
    progress: Callable[..., None] = lambda *_: None,
    force: bool = False,
) -> list[NetworkPolicy]:
    """Train each seed in its own folder under `out`, and return each one's best policy.

    A folder that holds a run is refused, unless `resume` goes on from it or `force` deletes it.
    `executor` is from `make_executor`, and `progress(phase, done, total[, best cost])` hears how
    far the runs are.
    """
    folders = {whole("seed", seed, 0): seed_folder(out, seed) for seed in seeds}
    interface = Interface(recipe.observation, recipe.action)
    if recipe.guide:
        from swarm_gym.ocp.planning.plan import load_plan  # It is slow to import.

        interface = guided_interface(scenario, load_plan(recipe.guide, scenario).controls)
    with ExitStack() as stack:
        claims = {}
        for folder in folders.values():
            checkpoint, *rest = run_files(folder)
            claims[folder] = stack.enter_context(claim(checkpoint, also=rest, force=force))
        by_seed = dict(zip(folders, _handed_over(claims, resume, force), strict=True))
        _run_seeds((recipe, scenario, interface), by_seed, executor, progress)
        return [NetworkPolicy.load(folder / BEST) for folder in folders.values()]


def _run_seeds(
    shared: tuple[Recipe, Scenario, Interface],
    claims: dict[int, Claim],
    executor: Executor | None,
    progress: Callable[..., None],
) -> None:
    done = []

    def report(seed: int, phase: str, *counts: float) -> None:
        progress(f"seed {seed} {phase}", *counts)

    def collect(index: int, result: Files | NetworkPolicy) -> None:
        if isinstance(result, dict):
            claimed = list(claims.values())[index]
            claimed.make_room()
            _write(claimed.folder, result)
        done.append(index)
        progress("seeds", len(done), len(claims))

    if executor is None:
        run_jobs(train_seed, [(*shared, *job, partial(report, job[0])) for job in claims.items()])
    elif shares_disk(executor):
        progress("seeds", 0, len(claims))
        run_jobs(train_seed, [(*shared, *job) for job in claims.items()], executor, collect)
    else:
        progress("seeds", 0, len(claims))
        jobs = [(*shared, seed, _to_resume(claimed)) for seed, claimed in claims.items()]
        run_jobs(_train_away, jobs, executor, collect)


def _to_resume(claimed: Claim) -> Files:
    return (
        {} if claimed.earlier else _read(claimed.folder, BEST) | _read(claimed.folder, CHECKPOINT)
    )
