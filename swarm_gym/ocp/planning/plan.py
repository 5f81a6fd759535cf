"""An open-loop plan, and its file."""

import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypedDict, cast

import numpy as np

from swarm_gym._checks import Array, finite_array, number, one_of, table
from swarm_gym._files import PathLike, blaming, check_stamp, read_archive, stamp, write_archive
from swarm_gym._shipped import PLANS, shipped_path
from swarm_gym.ocp.framework.quadrature import Quadrature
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
    share: float
    backend: str
    seed: int
    search_steps: int
    max_iterations: int
    raced: int
    race_scores: list[float]
    searched: int
    warm_up_iterations: int
    iterations: int
    ipopt_status: str | None
    seconds: float
    core_seconds: float
    threads: int


@dataclass(frozen=True, eq=False)
class Plan:
    """One open-loop control for all θ, with the problem that it was solved for."""

    controls: Array
    """(horizon, K, 3), within [-1, 1]."""
    scenario: Scenario
    """What it was solved for, with the parameters that were not uncertain fixed."""
    quadrature: Quadrature
    cost: float
    """The mean cost on the nodes. Fresh θ usually cost more."""
    status: str
    solver: SolverRecord
    """The solver's settings and counts."""
    under_way: Array | None = None
    """(count, horizon, K, 3): what an unfinished solve was working on, for `resume`."""

    @property
    def converged(self) -> bool:
        return self.status == "converged"

    @property
    def finished(self) -> bool:
        return self.status not in UNFINISHED

    @property
    def core_seconds(self) -> float:
        """The CPU time that the solve took. The first release kept only the wall time."""
        return self.solver.get("core_seconds", self.solver["seconds"] * self.solver["threads"])

    @property
    def thetas(self) -> list[dict[str, float]]:
        return self.scenario.priors.as_dicts(self.quadrature.thetas)

    @property
    def weights(self) -> Array:
        return self.quadrature.weights

    def summary(self) -> dict[str, Any]:
        return {
            "cost": self.cost,
            "status": self.status,
            "converged": self.converged,
            "finished": self.finished,
            "uncertain": self.scenario.priors.uncertain,
            "rule": self.quadrature.rule,
            "nodes": len(self.weights),
            "solver": dict(self.solver),
        }

    def save(self, path: PathLike) -> None:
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
    """Load "nominal", "robust" or a file. With a `scenario`, the plan must fit its shape."""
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
        own = from_table(header["scenario"])
        if wanted and wanted.control_shape != own.control_shape:
            raise ValueError(
                f"this plan is for {own.defenders} defenders and {own.horizon} steps, "
                f"but the scenario has {wanted.defenders} defenders and {wanted.horizon} steps."
            )
        weights = finite_array("weights", arrays["weights"], (header["nodes"],))
        thetas = finite_array("thetas", arrays["thetas"], (len(weights), len(own.prior)))
        under_way = arrays.get("under_way")
        return Plan(
            checked_controls(own, arrays["controls"]),
            own,
            Quadrature(header["rule"], thetas, weights),
            number("cost", header["cost"]),
            header["status"],
            cast(SolverRecord, table("solver", header["solver"])),
            None if under_way is None else np.array([checked_controls(own, u) for u in under_way]),
        )
