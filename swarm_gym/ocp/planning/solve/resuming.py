"""Going on from a checkpoint."""

from pathlib import Path

import numpy as np

from swarm_gym.common.checks import Array
from swarm_gym.ocp.planning.objective import Objective
from swarm_gym.ocp.planning.plan import Plan, SolverRecord, load_plan


def earlier_plan(checkpoint: Path, goal: Objective) -> Plan:
    earlier = load_plan(checkpoint, goal.scenario)
    same = earlier.scenario == goal.scenario and earlier.solver["share"] == goal.share
    same &= np.array_equal(earlier.quadrature.thetas, goal.nodes.thetas)
    if not (same and np.allclose(earlier.weights, goal.nodes.weights, 1e-9, 1e-15)):
        raise ValueError(f"{checkpoint} is for another scenario, objective or set of nodes.")
    return earlier


def is_enough(earlier: Plan, record: SolverRecord) -> bool:
    """Whether it has had the whole budget that `record` asks for."""
    return (
        earlier.finished
        and record["search_steps"] <= earlier.solver["search_steps"]
        and record["max_iterations"] <= earlier.solver["max_iterations"]
    )


def resumed_starts(
    earlier: Plan, record: SolverRecord, starts: list[Array] | None
) -> list[Array] | None:
    """Take over the counts of `earlier`, and return the controls to go on from."""
    done, under_way = earlier.solver, earlier.under_way
    record["seconds"] = done["seconds"]
    record["core_seconds"] = earlier.core_seconds
    past_race = earlier.finished or done["searched"] or done["iterations"]
    if under_way is None:  # The plan is finished, was stopped at once, or is from an older release.
        if not (past_race or starts):
            return None
    elif len(under_way) > 1 and done["search_steps"] != record["search_steps"]:
        return None  # The heats have another length now.
    record["raced"] = done.get("raced", 0)
    record["race_scores"] = done.get("race_scores", [])
    record["searched"], record["iterations"] = done["searched"], done["iterations"]
    record["warm_up_iterations"] = done.get("warm_up_iterations", 0)
    record["stage_costs"] = done.get("stage_costs", {})
    return [earlier.controls] if under_way is None else list(under_way)
