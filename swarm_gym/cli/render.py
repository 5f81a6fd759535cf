from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from swarm_gym.cli import controllers
from swarm_gym.cli import options as o
from swarm_gym.cli.output import show
from swarm_gym.storage.runs import claim_file


def _pins(assignments: list[str]) -> dict[str, float]:
    pins = {}
    for assignment in assignments:
        name, _, value = assignment.partition("=")
        try:
            pins[name.strip()] = float(value)
        except ValueError:
            raise ValueError(f"--theta takes NAME=NUMBER, got {assignment!r}.") from None
    return pins


def command(
    name: Annotated[str, Argument(help="Any controller that `evaluate` takes.")],
    out: Annotated[Path, Option(help="A .gif, an .mp4, or a .png of snapshots.")],
    env: o.Env = None,
    scenario: o.ScenarioFile = None,
    model: o.Model = None,
    uncertain: o.Uncertain = None,
    theta: Annotated[
        list[str] | None, Option(metavar="NAME=NUMBER", help="Pin a parameter; repeatable.")
    ] = None,
    force: o.Force = False,
    seed: o.Seed = 0,
    json: o.Json = False,
    wrap: controllers.Wrap = None,
    observation: controllers.Observation = None,
    action: controllers.Action = None,
    normaliser: controllers.Normaliser = None,
) -> None:
    """Draw the episode that `reset(seed=SEED)` starts."""
    chosen = o.chosen_scenario(env, scenario, model, seed, uncertain, [name])
    from swarm_gym.envs.single import SwarmDefenseEnv
    from swarm_gym.policies.rollout import record
    from swarm_gym.viz.movie import check_destination, write_movie

    check_destination(out)
    options = {"theta": _pins(theta or [])}
    drawn = SwarmDefenseEnv(scenario=chosen).reset(seed=seed, options=options)[1]["theta"]
    stated = {"observation": observation, "action": action, "normaliser": normaliser, "wrap": wrap}
    with claim_file(out, force=force) as target:
        policy = controllers.load_controllers([name], chosen, **stated)[name]
        episode = record(policy, chosen, chosen.theta_rows([drawn])[0], seed)
        write_movie(target, episode)
    survival = float(episode.hvu_survival[-1])
    rows = [[name + " (told θ)" * policy.told_theta, str(out)], ["HVU survival", f"{survival:.4f}"]]
    rows += [[parameter, f"{value:.3g}"] for parameter, value in drawn.items()]
    show(json, {"path": str(out), "theta": drawn, "hvu_survival": survival}, rows)
