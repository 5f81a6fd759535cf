"""An open-loop plan, and its file."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NotRequired, TypedDict

import numpy as np

from swarm_gym.common.checks import Array, controls_of, finite_array, number, one_of, whole
from swarm_gym.common.records import check_record
from swarm_gym.ocp.framework.problem.quadrature import MAX_NODES, Quadrature
from swarm_gym.scenario import Scenario, ScenarioLike, load_scenario
from swarm_gym.scenario.catalog import FLAGSHIP
from swarm_gym.scenario.reader import from_table, to_table
from swarm_gym.scenario.shipped import PLANS, shipped_path
from swarm_gym.storage.archives import read_archive, write_archive
from swarm_gym.storage.files import PathLike, blaming, check_stamp, stamp, zip_members

FORMAT = 1
UNFINISHED = ("running", "interrupted", "time_budget")
# Files of bare controls, from other solvers.
CONTROL_SUFFIXES = (".npy", ".mat", ".csv", ".tsv", ".txt", ".dat")
_ADDED_SINCE_FIRST_RELEASE = ("raced", "race_scores", "warm_up_iterations", "core_seconds")
_MAX_UNDER_WAY = 100


class SolverRecord(TypedDict):
    """A solve's settings, and how far it came."""

    objective: str
    """"mean" or "cvar"."""
    share: float
    """The worst share of θ that was averaged, which is 1 for "mean"."""
    backend: str
    """"numba" or "symbolic"."""
    seed: int
    """The seed of the search and of any sampled nodes."""
    search_steps: int
    """The steps of the search that were asked for."""
    max_iterations: int
    """IPOPT's limit."""
    raced: int
    """How many steps of the race between formations are done."""
    race_scores: list[float]
    """The score that each formation reached, heat after heat."""
    searched: int
    """The steps of the search that are done."""
    warm_up_iterations: int
    """IPOPT's iterations on a coarser rule."""
    iterations: int
    """IPOPT's iterations on the plan's own nodes."""
    ipopt_status: str | None
    """How IPOPT ended, in its own words, or None if it has not."""
    seconds: float
    """Wall time."""
    core_seconds: float
    """CPU time."""
    threads: int
    """The simulator's threads."""
    stage_costs: NotRequired[dict[str, float]]
    """The best objective at the "start", and after the "race", the "search" and "ipopt".

    All are on the same θ, which no stage trains on if the nodes are sampled. So each fall is what
    that stage gained."""
    weighted_twin: NotRequired[bool]
    """Present in older files whose `sampled` scenario was solved and scored under `weighted`."""


class PlanSummary(TypedDict):
    """A `Plan` in JSON values, without its arrays. Most keys are the attribute of that name."""

    cost: float
    status: str
    converged: bool
    finished: bool
    uncertain: list[str]
    """The parameters that it was solved over."""
    rule: str
    """How its nodes were placed."""
    nodes: int
    """Their number, M."""
    solver: SolverRecord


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
    """How the solve ended: "converged", or a reason why not, such as "iteration_limit"."""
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
        """The CPU time that the solve took. The first release kept only the wall time."""
        return self.solver.get("core_seconds", self.solver["seconds"] * self.solver["threads"])

    @property
    def thetas(self) -> list[dict[str, float]]:
        """θ at each node."""
        return self.scenario.priors.as_dicts(self.quadrature.thetas)

    @property
    def weights(self) -> Array:
        """(M,): the nodes' weights, which sum to 1."""
        return self.quadrature.weights

    def summary(self) -> PlanSummary:
        """Put it in a form that JSON can hold.

        Returns:
            Its cost, its status, and how it was solved.
        """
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
        """Write it to a file, for `load_plan`.

        Args:
            path: An .npz. A file already there is moved aside.
        """
        header = {**stamp("plan", FORMAT), "scenario": to_table(self.scenario), **self.summary()}
        arrays = {"thetas": self.quadrature.thetas, "weights": self.weights}
        if self.under_way is not None:
            arrays["under_way"] = self.under_way
        write_archive(path, header, {"controls": self.controls, **arrays})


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

    Returns:
        The plan. Its `controls` go to `simulate`.
    """
    wanted = None if scenario is None else load_scenario(scenario)
    path = Path(name)
    if isinstance(name, str) and (name in PLANS or not (path.suffix or path.exists())):
        path = shipped_path(one_of("plan", name, PLANS), wanted or load_scenario(FLAGSHIP))
    if path.suffix.lower() in CONTROL_SUFFIXES and path.is_file() and not zip_members(path):
        raise ValueError(
            f"{path} is not a plan. If it holds controls, use load_policy, "
            "or make a plan from them with `swarm-gym solve --initial`."
        )
    header, arrays = read_archive(path)
    with blaming(path):
        check_stamp(header, "plan", FORMAT)
        solved_for = from_table(header["scenario"])
        if wanted and wanted.control_shape != solved_for.control_shape:
            raise ValueError(
                f"this plan is for {solved_for.defenders} defenders and {solved_for.horizon} "
                f"steps, but the scenario has {wanted.defenders} defenders and "
                f"{wanted.horizon} steps."
            )
        weights = arrays.numbers("weights", (whole("nodes", header["nodes"], 1, MAX_NODES),))
        thetas = arrays.numbers("thetas", (len(weights), len(solved_for.prior)))
        solver = check_record("solver", header["solver"], SolverRecord, _ADDED_SINCE_FIRST_RELEASE)
        number("solver.share", solver["share"], 1e-300, 1)
        shape = solved_for.control_shape
        under_way = None
        if "under_way" in arrays:
            count = arrays.outlines["under_way"].size // math.prod(shape)
            whole("The number of controls under way", count, 0, _MAX_UNDER_WAY)
            held = arrays.numbers("under_way", (count, *shape))
            under_way = np.array([checked_controls(solved_for, controls) for controls in held])
        return Plan(
            checked_controls(solved_for, arrays.numbers("controls", shape)),
            solved_for,
            Quadrature(check_record("rule", header["rule"], str), thetas, weights),
            number("cost", header["cost"]),
            check_record("status", header["status"], str),
            solver,
            under_way,
        )
