"""Options that several commands share."""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Annotated

from typer import Option

from swarm_gym.cli.output import note
from swarm_gym.common.checks import one_of, whole
from swarm_gym.common.importing import import_named
from swarm_gym.scenario import Scenario, SwarmModel, load_scenario
from swarm_gym.scenario.catalog import FLAGSHIP, SCENARIOS, env_id_of
from swarm_gym.scenario.models import MODELS
from swarm_gym.storage.files import blaming, read_toml
from swarm_gym.storage.runs import new_folder

Env = Annotated[str | None, Option(metavar="ID", help="An environment.", show_default=FLAGSHIP)]
ScenarioFile = Annotated[Path | None, Option(metavar="FILE", help="A TOML scenario instead.")]
Model = Annotated[
    str | None,
    Option(metavar="MODULE:NAME", help="Your own SwarmModel, in place of the scenario's model."),
]
Seed = Annotated[int, Option(help="The random seed.")]
Json = Annotated[bool, Option("--json", help="Print the results as JSON.")]
Uncertain = Annotated[
    str | None,
    Option(metavar="NAMES", help="Comma-separated parameters to keep uncertain, or 'none'."),
]
Rule = Annotated[str, Option(help="auto, gauss, sparse, sobol or monte-carlo.")]
Objective = Annotated[str, Option(help="mean, or cvar: the mean of the worst share of θ.")]
Share = Annotated[float, Option(help="The share of θ that cvar averages.")]
SearchSteps = Annotated[int, Option(help="Steps of the stochastic first phase.")]
TimeBudget = Annotated[float | None, Option(help="Stop a solve after this many seconds.")]
Resume = Annotated[bool, Option("--resume", help="Go on from the checkpoint in --out.")]
Force = Annotated[bool, Option("--force", help="Delete the earlier results in --out.")]
Workers = Annotated[int, Option(help="Local worker processes.")]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="Run jobs on a Dask cluster.")]
Folder = Annotated[Path | None, Option(help="The output folder.", show_default="new, in runs/")]
Plot = Annotated[Path | None, Option(help="Save a plot here (.png, .svg or .pdf).")]


def names_in(text: str) -> list[str]:
    names = [] if text == "none" else [name.strip() for name in text.split(",")]
    return list(dict.fromkeys(filter(None, names)))


def _with_model(name: str, env_id: str, file: Path | None) -> Scenario:
    """The model goes in before a file's prior is read, since that may name its parameters."""
    if not (name in MODELS or ":" in name):
        raise ValueError(
            f"--model takes MODULE:NAME, as in my_swarm:model for my_swarm.py, or "
            f"{' or '.join(MODELS)}; got {name!r}."
        )
    model = name if name in MODELS else import_named(name)
    if not (name in MODELS or isinstance(model, SwarmModel)):
        raise ValueError(f"{name} must be a swarm_gym.SwarmModel, but is a {type(model).__name__}.")
    content = read_toml(file) if file else {"base": one_of("environment", env_id, SCENARIOS)}
    changed = {**content, "model": model}
    with blaming(file) if file else nullcontext():
        return load_scenario(changed)


def _declared_by(controllers: Sequence[str]) -> Scenario:
    from swarm_gym.policies.loading import scenario_for

    scenario = scenario_for({name: name for name in controllers})
    if scenario != SCENARIOS[FLAGSHIP]:
        uncertain = ", ".join(scenario.priors.uncertain) or "no parameter"
        which = env_id_of(scenario) or f"the one saved with it, with {uncertain} uncertain"
        note(f"Note: The scenario is that of the given controller: {which}.")
    return scenario


def chosen_scenario(
    env: str | None,
    file: Path | None,
    model: str | None,
    seed: int,
    uncertain: str | None = None,
    controllers: Sequence[str] | None = None,
) -> Scenario:
    """Check the options that every command has. If they name none, `controllers` may."""
    whole("--seed", seed, 0)
    if env is not None and file is not None:
        raise ValueError("Give --env or --scenario, not both; a scenario file names its own base.")
    env_id = FLAGSHIP if env is None else env.removeprefix("swarm_gym:")
    if controllers and (env, file, model) == (None, None, None):
        scenario = _declared_by(controllers)
    elif model is None:
        scenario = load_scenario(file or one_of("environment", env_id, SCENARIOS))
    else:
        scenario = _with_model(model, env_id, file)
    return scenario if uncertain is None else scenario.with_uncertain(names_in(uncertain))


def results_folder(
    out: Path | None, command: str, resume: bool = False
) -> AbstractContextManager[Path]:
    """--out, or else a new folder in runs/."""
    if out is None and resume:
        raise ValueError("--resume needs --out, to say what to resume.")
    return new_folder(Path("runs") / command) if out is None else nullcontext(out)
