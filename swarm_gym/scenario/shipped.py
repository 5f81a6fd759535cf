"""The plans and policies that come with the package, and the scenarios that they were made for."""

import warnings
from pathlib import Path

from swarm_gym.scenario import Scenario
from swarm_gym.scenario.catalog import SCENARIOS

SHIPPED = Path(__file__).parents[1] / "policies" / "shipped"
PLANS = ("nominal", "robust", "minimax")
POLICIES = (
    *("ppo", "apg", "apg-memory", "apg-told", "guided"),
    *("ppo-short", "ppo-default", "recurrent-ppo"),
)


class DefenderWarning(UserWarning):
    """A controller is used on a scenario that it was not made for."""


def differences(made_for: Scenario, scenario: Scenario) -> list[str]:
    """The settings that differ. A parameter held at its nominal value stands for its prior."""
    fields = [name for name in Scenario.__dataclass_fields__ if name != "prior"]
    changed = [name for name in fields if getattr(made_for, name) != getattr(scenario, name)]
    for name in {**made_for.prior, **scenario.prior} if "model" not in changed else ():
        then, now = made_for.priors.get(name), scenario.priors.get(name)
        if then != now and not (then and now and then.is_fixed and then.nominal == now.nominal):
            changed.append(f"prior of {name}")
    return changed


def mismatch_notes(
    name: str, made_for: Scenario, scenario: Scenario, open_loop: bool = False
) -> list[str]:
    ignored = ["sensor"] * open_loop
    changed = ", ".join(each for each in differences(made_for, scenario) if each not in ignored)
    return [f"{name} was not made for this scenario. What differs: {changed}."] if changed else []


def warn_of(notes: list[str]) -> None:
    for note in notes:
        warnings.warn(note, DefenderWarning, stacklevel=3)


def _homes(scenario: Scenario, *also: str) -> list[Path]:
    """The folders of the environments that differ only in these fields, nearest first."""
    fields = Scenario.__dataclass_fields__.keys() - {"prior", "coupling", "sensor", *also}
    gaps = {
        env_id: (len({*known.prior} ^ {*scenario.prior}), len(differences(known, scenario)))
        for env_id, known in SCENARIOS.items()
        if all(getattr(known, key) == getattr(scenario, key) for key in fields)
    }
    return [SHIPPED / env_id for env_id in sorted(gaps, key=gaps.__getitem__)]


def shipped_names(scenario: Scenario) -> list[str]:
    """Those of the nearest environment."""
    files = {path.stem for home in _homes(scenario)[:1] for path in home.glob("*.npz")}
    return [name for name in (*PLANS, *POLICIES) if name in files]


def find_shipped(name: str, scenario: Scenario) -> Path | None:
    homes = _homes(scenario)
    if name in POLICIES:  # A network may play other numbers of agents, or else says why not.
        homes += _homes(scenario, "attackers", "defenders")
    return next(filter(Path.exists, (home / f"{name}.npz" for home in homes)), None)


def require_shipped(name: str, scenario: Scenario) -> Path:
    if path := find_shipped(name, scenario):
        return path
    having = ", ".join(each for each in SCENARIOS if (SHIPPED / each / f"{name}.npz").exists())
    raise ValueError(
        f"{name!r} is shipped only for {having}. "
        "For this scenario, solve or train your own and give its path."
    )


def shipped_path(name: str, scenario: Scenario) -> Path:
    """`require_shipped`, with a warning if the file was made for another prior or coupling."""
    path = require_shipped(name, scenario)
    home = SCENARIOS[path.parent.name]
    made_for = home.with_uncertain([] if name == "nominal" else None)
    warn_of(mismatch_notes(name, made_for, scenario, name in PLANS))
    return path
