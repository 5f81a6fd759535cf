from typing import Annotated, Final

from typer import Argument, Option

from swarm_gym.cli import options as o
from swarm_gym.cli.controllers import open_loop
from swarm_gym.cli.output import show
from swarm_gym.scenario.weighted_twin import weighted_twin
from swarm_gym.storage.claims import claim
from swarm_gym.storage.files import stamp, write_json

_COLUMNS: Final = "effect", "effect_error", "uncapped_effect", "mean_derivative"


def command(
    name: Annotated[str, Argument(help="A plan, or any controller as an open loop.")] = "robust",
    env: o.Env = None,
    scenario: o.ScenarioFile = None,
    model: o.Model = None,
    uncertain: o.Uncertain = None,
    samples: Annotated[int, Option(help="How many θ of the prior.")] = 256,
    out: o.Folder = None,
    force: o.Force = False,
    seed: o.Seed = 0,
    json: o.Json = False,
) -> None:
    """Rank the parameters by their adjoint derivatives, over the prior."""
    chosen = o.chosen_scenario(env, scenario, model, seed, uncertain, [name])
    from swarm_gym.ocp.planning.analysis.sensitivities import (
        FORMAT,
        RAMP_WIDTH,
        rank_parameters,
        ranking_figure,
    )
    from swarm_gym.scenario.reader import to_table
    from swarm_gym.viz import plots

    with o.results_folder(out, "sensitivity") as folder:
        numbers, plot = folder / "sensitivity.json", folder / "sensitivity.png"
        with claim(numbers, plot, force=force):
            controls, notes = open_loop(name, chosen)
            ranking = rank_parameters(chosen, controls, samples, seed)
            data = stamp("sensitivity", FORMAT) | {
                "name": name,
                "notes": notes,
                "scenario": to_table(weighted_twin(chosen)),
            }
            data |= {"samples": samples, "ramp_width": RAMP_WIDTH, "parameters": ranking}
            write_json(numbers, data)
            plots.save(ranking_figure(ranking), plot)
    rows = [[r["name"] + "*" * r["is_cutoff"], *(f"{r[k]:.3g}" for k in _COLUMNS)] for r in ranking]
    show(
        json,
        data,
        [["parameter", "mean |dJ/dθ| × range", "standard error", "uncapped", "mean dJ/dθ"], *rows],
        f"* acts through a jump, which is spread over a ramp of width {RAMP_WIDTH}.",
        *notes,
        f"Plot: {plot}",
    )
