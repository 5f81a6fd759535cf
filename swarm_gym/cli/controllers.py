"""Loading the controllers that a command names, and reporting on their behalf."""

import traceback
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from swarm_gym.cli.output import note
from swarm_gym.common.checks import whole
from swarm_gym.scenario import Scenario
from swarm_gym.scenario.shipped import DefenderWarning
from swarm_gym.storage.seeds import finished_seeds

if TYPE_CHECKING:
    from swarm_gym.policies.policy import Policy


def _stating(metavar: str, what: str) -> Any:
    scope = "For every zip and callable, or as CONTROLLER=VALUE for one; repeatable."
    return Option(metavar=metavar, help=f"{what} {scope}", rich_help_panel="Your own models")


Observation = Annotated[list[str] | None, _stating("KIND", "What it takes: state or features.")]
Action = Annotated[list[str] | None, _stating("KIND", "What it gives: acceleration or waypoint.")]
Normaliser = Annotated[
    list[str] | None, _stating("FILE", "An .npz, a .pkl (runs pickle), or none.")
]
Wrap = Annotated[list[str] | None, _stating("MODULE:FUNCTION", "Makes its env from ours.")]


def load_controllers(
    names: Sequence[str], scenario: Scenario, **options: list[str] | None
) -> dict[str, "Policy"]:
    """`options` are the values of --wrap, --observation, --action and --normaliser."""
    from swarm_gym.policies.loading import imported, is_users_model, load_policy

    stated: dict[str, dict[str, Any]] = {name: {} for name in names}
    for option, values in options.items():
        shared = []
        for value in values or ():
            if name := next((name for name in names if value.startswith(f"{name}=")), None):
                stated[name][option] = value.removeprefix(f"{name}=")
            else:
                shared.append(value)
        if len(set(shared)) > 1:
            raise ValueError(f"--{option} has several values. Give each as CONTROLLER=VALUE.")
        if shared:
            # If there is no such model, it is meant for the others.
            for name in list(filter(is_users_model, names)) or names:
                stated[name].setdefault(option, shared[0])
    for keywords in stated.values():
        if "wrap" in keywords:
            keywords["wrap"] = imported(keywords["wrap"])
    return {name: load_policy(name, scenario, **stated[name]) for name in stated}


def seed_groups(values: Sequence[str]) -> dict[str, list[str]]:
    """The files of each --seeds, by its label."""
    groups: dict[str, list[str]] = {}
    for value in values:
        label, _, listed = value.partition("=")
        if not (label and listed) or label in groups:
            raise ValueError(
                f"--seeds takes LABEL=FILES, with a new label each time; got {value!r}."
            )
        trained = Path(listed).is_dir() and [str(path) for path in finished_seeds(Path(listed))]
        groups[label] = trained or listed.split(",")
        whole(
            f"The number of seeds of {label}", len(set(groups[label])), max(2, len(groups[label]))
        )
    return groups


@contextmanager
def reporting_on_controllers() -> Iterator[None]:
    """Print the package's warnings as notes, and a controller's error with its traceback."""
    with warnings.catch_warnings(action="always", category=DefenderWarning):
        show_other = warnings.showwarning
        shown = set()

        def show(message: Any, category: Any, *where: Any, **more: Any) -> None:
            if category is not DefenderWarning:
                show_other(message, category, *where, **more)
            elif str(message) not in shown:
                shown.add(str(message))
                note(f"Note: {message}")

        warnings.showwarning = show
        try:
            yield
        except Exception as error:
            from swarm_gym.policies.external.agents import is_from_users_code

            if not is_from_users_code(error):
                raise
            traceback.print_exception(error)
            raise SystemExit(1) from error
