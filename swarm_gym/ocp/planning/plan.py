"""An open-loop plan, and its file."""

import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NotRequired, TypedDict, cast

import numpy as np

from swarm_gym._checks import Array, finite_array, number, one_of, table
from swarm_gym._files import PathLike, blaming, check_stamp, read_archive, stamp, write_archive
from swarm_gym._shipped import PLANS, shipped_path
from swarm_gym.ocp.framework.problem.quadrature import Quadrature
from swarm_gym.scenario import Scenario, ScenarioLike, load_scenario
from swarm_gym.scenario.catalog import FLAGSHIP
from swarm_gym.scenario.reader import from_table, to_table

FORMAT = 1
UNFINISHED = ("running", "interrupted", "time_budget")
# Files of bare controls, from other solvers.
CONTROL_SUFFIXES = (".npy", ".mat", ".csv", ".tsv", ".txt", ".dat")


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
    controls = finite_array("controls", controls, scenario.control_shape)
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
    if path.suffix.lower() in CONTROL_SUFFIXES and path.is_file() and not zipfile.is_zipfile(path):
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
        weights = finite_array("weights", arrays["weights"], (header["nodes"],))
        thetas = finite_array("thetas", arrays["thetas"], (len(weights), len(solved_for.prior)))
        under_way = arrays.get("under_way")
        return Plan(
            checked_controls(solved_for, arrays["controls"]),
            solved_for,
            Quadrature(header["rule"], thetas, weights),
            number("cost", header["cost"]),
            header["status"],
            cast(SolverRecord, table("solver", header["solver"])),
            None
            if under_way is None
            else np.array([checked_controls(solved_for, u) for u in under_way]),
        )
