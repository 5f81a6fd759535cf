"""An open-loop plan, and its file."""

import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from typing_extensions import TypedDict

from swarm_gym.common.checks import (
    Array,
    Count,
    Finite,
    controls_of,
    finite_array,
    number,
    one_of,
    parse,
    whole,
    within,
)
from swarm_gym.ocp.framework.quadrature import MAX_NODES, Quadrature
from swarm_gym.ocp.planning.objective import Objective
from swarm_gym.scenario import Scenario, ScenarioLike, load_scenario
from swarm_gym.scenario.catalog import FLAGSHIP
from swarm_gym.scenario.reader import from_table, to_table
from swarm_gym.scenario.shipped import PLANS, shipped_path
from swarm_gym.storage.files import PathLike, blaming, read_archive, stamp, write_archive

UNFINISHED = ("running", "interrupted", "time_budget")


class SolverRecord(TypedDict):
    """How far a solve came. The first six keys are the `SolverSettings` that it ran with."""

    objective: str
    share: Annotated[float, within(1e-300, 1)]
    """It is 1 for "mean"."""
    backend: str
    seed: Count
    search_steps: Count
    max_iterations: Count
    raced: Count
    """How many steps of the race between formations are done."""
    race_scores: list[Finite]
    """The score that each formation reached, heat after heat."""
    searched: Count
    """The steps of the search that are done."""
    warm_up_iterations: Count
    """IPOPT's iterations on a coarser rule."""
    iterations: Count
    """IPOPT's iterations on the plan's own nodes."""
    ipopt_status: str | None
    """How IPOPT ended, in its own words, or None if it has not."""
    seconds: Finite
    """Wall time."""
    core_seconds: Finite
    """CPU time."""
    threads: Count
    """The simulator's threads."""
    stage_costs: dict[str, Finite]
    """The best objective at the "start", and after the "race", the "search" and "ipopt".

    All are on the same θ, which no stage trains on if the nodes are sampled. So each fall is what
    that stage gained."""


@dataclass(frozen=True, eq=False)
class Plan:
    """One open-loop control for all θ, with the problem that it was solved for."""

    controls: Array
    """(horizon, K, 3), within [-1, 1]."""
    scenario: Scenario
    """What it was solved for, with the parameters that were not uncertain fixed."""
    quadrature: Quadrature
    """The nodes in θ that it was solved on."""
    cost: float
    """The mean cost on the nodes. Fresh θ usually cost more."""
    status: str
    """How the solve ended. "converged" means that gap / J is under 1e-4, or with no effort that
    IPOPT met 1e-6 on log J. It is "kept_earlier" if an earlier iterate was better. IPOPT may also
    end as "acceptable", "iteration_limit", "stalled", "infeasible" or "failed", and the plan is
    then the best that the solve met. "running", "interrupted" and "time_budget" can be resumed."""
    solver: SolverRecord
    """The solver's settings and counts."""
    under_way: Array | None = None
    """(count, horizon, K, 3): what an unfinished solve was working on, for `resume`."""

    @property
    def converged(self) -> bool:
        """Whether the status is "converged"."""
        return self.status == "converged"

    @property
    def finished(self) -> bool:
        """False if the solve was stopped, or is still running. It can then be resumed."""
        return self.status not in UNFINISHED

    @property
    def core_seconds(self) -> float:
        """The CPU time that the solve took."""
        return self.solver["core_seconds"]

    @property
    def thetas(self) -> list[dict[str, float]]:
        """θ at each node."""
        return self.scenario.priors.as_dicts(self.quadrature.thetas)

    @property
    def weights(self) -> Array:
        """(M,): the nodes' weights, which sum to 1."""
        return self.quadrature.weights

    def summary(self) -> dict[str, Any]:
        """Its cost, its status and how it was solved, as JSON values."""
        return {
            "cost": self.cost,
            "status": self.status,
            "converged": self.converged,
            "finished": self.finished,
            "uncertain": self.scenario.priors.uncertain,
            "rule": self.quadrature.rule,
            "nodes": len(self.weights),
            "solver": self.solver.copy(),
        }

    def save(self, path: PathLike) -> None:
        """Write it to an .npz, for `load_plan`. A file already there is moved aside."""
        header = {**stamp("plan"), "scenario": to_table(self.scenario), **self.summary()}
        arrays = {"thetas": self.quadrature.thetas, "weights": self.weights}
        if self.under_way is not None:
            arrays["under_way"] = self.under_way
        write_archive(path, header, {"controls": self.controls, **arrays})


def objective_of(plan: Plan) -> Objective:
    return Objective(plan.scenario, plan.quadrature, plan.solver["share"])


def checked_controls(scenario: Scenario, controls: Any) -> Array:
    controls = finite_array("controls", controls_of(controls), scenario.control_shape)
    if np.abs(controls).max() > 1:
        raise ValueError(f"controls must lie in [-1, 1], but reach {np.abs(controls).max():g}.")
    return controls


def load_plan(name: PathLike, scenario: ScenarioLike | None = None) -> Plan:
    """Load an open-loop plan.

    Args:
        name: "nominal" or "robust" for a shipped plan, or the path of a file.
        scenario: What it must fit, in its defenders and its horizon. It also chooses the shipped
            plan, which by default is that of `SwarmDefense-v0`.
    """
    wanted = None if scenario is None else load_scenario(scenario)
    path = Path(name)
    if isinstance(name, str) and (name in PLANS or not (path.suffix or path.exists())):
        path = shipped_path(one_of("plan", name, PLANS), wanted or load_scenario(FLAGSHIP))
    if path.suffix.lower() != ".npz" and path.is_file() and not zipfile.is_zipfile(path):
        raise ValueError(
            f"{path} is not a plan. If it holds controls, use load_policy, "
            "or make a plan from them with `swarm-gym solve --initial`."
        )
    header, arrays = read_archive(path, "plan")
    with blaming(path):
        solved_for = from_table(header["scenario"])
        if wanted and wanted.control_shape != solved_for.control_shape:
            raise ValueError(
                f"this plan is for {solved_for.defenders} defenders and {solved_for.horizon} "
                f"steps, but the scenario has {wanted.defenders} defenders and "
                f"{wanted.horizon} steps."
            )
        count = whole("nodes", header["nodes"], 1, MAX_NODES)
        nodes = Quadrature(
            parse(str, header["rule"], "rule"),
            finite_array("thetas", arrays["thetas"], (count, len(solved_for.prior))),
            finite_array("weights", arrays["weights"], (count,)),
        )
        controls = checked_controls(solved_for, arrays["controls"])
        solver = parse(SolverRecord, header["solver"], "solver")
        if (cost := header["cost"]) is None:
            cost = Objective(solved_for, nodes).mean_cost(controls, solver["seed"])
        under_way = None
        if "under_way" in arrays:
            starts = np.atleast_1d(arrays["under_way"])
            under_way = np.array([checked_controls(solved_for, each) for each in starts])
        status = parse(str, header["status"], "status")
        return Plan(controls, solved_for, nodes, number("cost", cost), status, solver, under_way)
