from typing import Annotated

from typer import Option

from swarm_gym.cli import options as o
from swarm_gym.cli.check import OpenLoop, fixed_controls
from swarm_gym.cli.output import show
from swarm_gym.storage.files import stamp, write_json
from swarm_gym.storage.runs import claim_folder

_COLUMNS = "effect", "effect_error", "mean_derivative"


def command(
    name: OpenLoop = "robust",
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
    from swarm_gym.ocp.planning.sensitivities import RAMP_WIDTH, rank_parameters
    from swarm_gym.scenario.reader import to_table
    from swarm_gym.viz import plots

    controls, notes = fixed_controls(name, chosen)
    with (
        o.results_folder(out, "sensitivity") as folder,
        claim_folder(folder, ["sensitivity.json", "sensitivity.png"], force=force) as work,
    ):
        ranking = rank_parameters(chosen, controls, samples, seed)
        data = stamp("sensitivity") | {"name": name, "notes": notes, "scenario": to_table(chosen)}
        data |= {"samples": samples, "ramp_width": RAMP_WIDTH, "parameters": ranking}
        write_json(work / "sensitivity.json", data)
        bars = {
            r["name"]: [r["effect"] + n * r["effect_error"] for n in (0, -1, 1)] for r in ranking
        }
        figure = plots.intervals(bars, "mean |dJ/dθ| × range, with its standard error")
        plots.save(figure, work / "sensitivity.png")
    rows = [[r["name"] + "*" * r["is_cutoff"], *(f"{r[k]:.3g}" for k in _COLUMNS)] for r in ranking]
    show(
        json,
        data,
        [["parameter", "mean |dJ/dθ| × range", "standard error", "mean dJ/dθ"], *rows],
        f"* acts through a jump, which is spread over a ramp of width {RAMP_WIDTH}.",
        f"Plot: {folder / 'sensitivity.png'}",
    )
