"""The folder of a training run: one record of what is trained, and a folder for each seed."""

from pathlib import Path
from typing import Any

from swarm_gym.common.notes import log
from swarm_gym.storage.files import blaming, read_archive, read_json, refusing_damage
from swarm_gym.storage.migrations import upgraded

RECORD = "run.json"
BEST = "best.npz"
CHECKPOINT = "checkpoint.zip"


def seed_name(seed: int) -> str:
    return f"seed-{seed}"


def seeds_in(folder: Path) -> list[int]:
    numbers = (path.name.removeprefix("seed-") for path in folder.glob("seed-*"))
    return sorted(int(number) for number in numbers if number.isdecimal())


def _policies(folder: Path) -> list[Path]:
    paths = (folder / seed_name(seed) / BEST for seed in seeds_in(folder))
    return [path for path in paths if path.exists()]


def read_records(folder: Path) -> dict[Path, dict[str, Any]]:
    """The `scenario` and `recipe` of the run. Without its record, those that each seed gives."""
    if (folder / RECORD).exists():
        return {folder / RECORD: read_json(folder / RECORD, "run")}
    records = {}
    for path in _policies(folder):
        header = read_archive(path, "policy")[0]
        with blaming(path), refusing_damage("it does not say how it was trained."):
            recipe = upgraded("recipe", header["training"]["recipe"])
            records[path] = {"scenario": header["scenario"], "recipe": recipe}
    return records


def is_finished(policy: Path, record: dict[str, Any]) -> bool:
    """Whether its learning curve reaches the last step of the record's recipe."""
    header = read_archive(policy, "policy")[0]
    with blaming(policy), refusing_damage("it or the run's record is damaged."):
        recipe = record["recipe"]
        episodes = recipe.get("gradient_steps", 0) * recipe.get("gradient_batch", 0)
        steps = recipe.get("ppo", recipe)["steps"] + episodes * record["scenario"]["horizon"]
        return any(point["steps"] >= steps for point in header["training"]["curve"])


def finished_seeds(folder: Path) -> list[Path]:
    """The best policy of each seed that trained to the end."""
    records = read_records(folder)
    if not records:
        raise ValueError(f"{folder} holds no training run.")
    (first, record), *others = records.items()
    for path, other in others:
        if other != record:
            raise ValueError(
                f"{first} and {path} are from different recipes or scenarios. "
                "List the files that belong together."
            )
    finished = [path for path in _policies(folder) if is_finished(path, record)]
    if not finished:
        raise ValueError(f"No seed in {folder} has finished. Go on with `train --resume`.")
    if left := len(seeds_in(folder)) - len(finished):
        log.warning(
            "%s has %d finished seeds, and %d that are left out.", folder, len(finished), left
        )
    return finished
