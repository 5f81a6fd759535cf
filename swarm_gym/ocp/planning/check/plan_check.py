"""The minimum principle for a swarm plan, from the simulator's adjoint."""

from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import Any, NotRequired, TypedDict, cast

import numpy as np

from swarm_gym.common.checks import Array
from swarm_gym.common.randomness import Stream, generator
from swarm_gym.gradients.paths import displaced, random_offsets
from swarm_gym.gradients.risk import tail_weights
from swarm_gym.ocp.framework.check.verdict import (
    NEGLIGIBLE_COST,
    Evidence,
    Report,
    ReportSummary,
    Tolerances,
    judge,
)
from swarm_gym.ocp.framework.problem.quadrature import GIVEN
from swarm_gym.ocp.planning.check.finite_steps import (
    EPISODES,
    FiniteSteps,
    FiniteStepsRecord,
    try_finite_steps,
)
from swarm_gym.ocp.planning.check.hamiltonian import (
    EPISODES_AT_ONCE,
    SmoothedHamiltonian,
    SmoothedHamiltonianRecord,
    episode_terms,
    smoothed_hamiltonian,
)
from swarm_gym.ocp.planning.curvature import step_off_saddle
from swarm_gym.ocp.planning.nodes import fresh_nodes
from swarm_gym.ocp.planning.objective import Objective
from swarm_gym.ocp.planning.plan import Plan, checked_controls
from swarm_gym.scenario import Scenario
from swarm_gym.scenario.weighted_twin import ON_THE_TWIN

_PLATEAU = 0.9
# A θ is out of the defenders' hands if moving them this far changes its loss by under this share.
_PROBE_SIZE = 0.5
_PROBE_EFFECT = 1e-2


@dataclass(frozen=True)
class FreshCheck:
    """The cost and the gap on a fine rule that no solve uses."""

    nodes: int
    """How many θ."""
    cost: float
    """J on them."""
    gap: float
    """The gap on them."""
    relative_gap: float
    """The gap over J."""


class FreshCheckRecord(TypedDict):
    """The fields of `FreshCheck`, as a dict."""

    nodes: int
    cost: float
    gap: float
    relative_gap: float


class PlanReportSummary(ReportSummary):
    """A `PlanReport` in JSON values. Each key is the attribute of that name."""

    own_nodes_only: bool
    fresh: NotRequired[FreshCheckRecord]
    """Present after a pass, if any parameter is uncertain."""
    finite_steps: NotRequired[FiniteStepsRecord]
    """Present if it does not pass."""
    smoothed: NotRequired[SmoothedHamiltonianRecord]
    """Present if the verdict is "chaotic"."""


@dataclass(frozen=True, eq=False, kw_only=True)
class PlanReport(Report):
    """A swarm plan's check. The tests on fresh θ are run when they are first asked for."""

    _objective: Objective = field(repr=False)
    _controls: Array = field(repr=False)
    step_episodes: int = EPISODES
    """How many θ score the finite steps. Half as many give their direction, and `smoothed`."""
    step_seed: int = 0
    """Seeds the θ of the finite steps."""

    @cached_property
    def fresh(self) -> FreshCheck:
        """On 96 Gauss nodes for one uncertain parameter, and on 1,024 Sobol points for more.

        Where samples stand in for the prior there are no other θ, so it is on those.
        """
        objective = self._objective
        if objective.nodes.rule != GIVEN:
            objective = objective.on(fresh_nodes(objective.scenario))
        cost, gradient = objective.with_gradient(self._controls)
        gap = objective.gap(self._controls, gradient)
        return FreshCheck(len(objective.nodes.weights), cost, gap, gap / max(cost, 1e-300))

    @property
    def own_nodes_only(self) -> bool:
        """Whether it passes on its nodes, but would not on fresh θ."""
        if not self._has_pass_to_confirm:
            return False
        allowed = self.tolerances.gap + self.tolerances.relative_gap * self.fresh.cost
        return not (self.fresh.gap <= allowed or self.fresh.cost <= NEGLIGIBLE_COST)

    @cached_property
    def finite_steps(self) -> FiniteSteps:
        """What steps of several sizes gain on fresh θ: the test that chaos leaves meaningful."""
        return try_finite_steps(self._objective, self._controls, self.step_episodes, self.step_seed)

    @cached_property
    def smoothed(self) -> SmoothedHamiltonian:
        """H(t) from the softened costates on fresh θ. That of a chaotic plan's nodes is noise."""
        episodes = max(2, self.step_episodes // 2)
        return smoothed_hamiltonian(self._objective, self._controls, episodes)

    @property
    def qualified_verdict(self) -> str:
        """The verdict, followed by "on its own nodes only" if that applies."""
        return self.verdict + (" on its own nodes only" if self.own_nodes_only else "")

    @property
    def remarks(self) -> tuple[str, ...]:
        """The verdict's meaning, any failures, and what fresh θ add, in sentences."""
        remarks = (self.explanation, *self.failures)
        if self._objective.scenario.coupling == "sampled":
            remarks += (f"The verdict {ON_THE_TWIN}",)
        if not self.passed:
            return (*remarks, str(self.finite_steps))
        if not self._has_pass_to_confirm:
            return remarks
        fresh = self.fresh
        where = "on its own nodes only" if self.own_nodes_only else "there too"
        return (
            *remarks,
            f"On {fresh.nodes:,} fresh θ, J is {fresh.cost:.3g} and gap / J is "
            f"{fresh.relative_gap:.2g}, so it passes {where}.",
        )

    @property
    def _has_pass_to_confirm(self) -> bool:
        has_others = self._objective.nodes.rule != GIVEN and self._objective.belief.uncertain
        return self.passed and bool(has_others)

    def summary(self) -> PlanReportSummary:
        """Put it in a form that JSON can hold.

        Returns:
            Everything but the costates, with the test on fresh θ that the verdict calls for.
        """
        summary: PlanReportSummary = {**super().summary(), "own_nodes_only": self.own_nodes_only}
        if self._has_pass_to_confirm:
            summary["fresh"] = cast(FreshCheckRecord, asdict(self.fresh))
        if self.verdict == "chaotic":
            summary["smoothed"] = self.smoothed.summary()
        if not self.passed:
            steps = asdict(self.finite_steps) | {"best": asdict(self.finite_steps.best)}
            summary["finite_steps"] = cast(FiniteStepsRecord, steps)
        return summary


def check_plan(plan: Plan, tolerances: Tolerances | None = None) -> PlanReport:
    """Check a plan on the very problem that it was solved for."""
    objective = Objective(plan.scenario, plan.quadrature, plan.solver["share"])
    return check_swarm(objective, plan.controls, tolerances)


def check_swarm(
    objective: Objective, controls: Any, tolerances: Tolerances | None = None
) -> PlanReport:
    scenario = objective.twin
    nodes = objective.nodes
    tolerances = tolerances or Tolerances()
    controls = checked_controls(scenario, controls)
    batch = Objective(scenario, nodes).batch(generator(Stream.CHECK, 0), 1)
    parts = [episode_terms(part, controls) for part in batch.parts(EPISODES_AT_ONCE)]
    losses, hamiltonians, gradients, costates = map(np.concatenate, zip(*parts, strict=True))
    weights = tail_weights(losses, nodes.weights, objective.share)
    running = scenario.effort_of(controls[:, None])
    loss_gradient = np.tensordot(weights, gradients, 1)
    hamiltonian = weights @ hamiltonians + running
    # A sparse grid's negative weights can cancel a large cost, which must not pass as negligible.
    scale = float(np.abs(weights) @ losses + running.sum())
    evidence = Evidence(
        scale=scale,
        horizon=scenario.horizon,
        gap=objective.gap(controls, loss_gradient + scenario.effort * controls),
        variation=float(np.ptp(hamiltonian)) / 2,
        hold=_hold_allowance(scenario, controls, loss_gradient),
        negligible=scale <= NEGLIGIBLE_COST,
        idleness=lambda: _idleness(objective, controls, losses, np.abs(weights) * losses, scale),
        descent=lambda _: step_off_saddle(objective, controls)[0],
    )
    verdict, failures = judge(evidence, tolerances)
    return PlanReport(
        cost=float(weights @ losses + running.sum()),
        times=np.arange(scenario.horizon, dtype=float),
        hamiltonian=hamiltonian,
        variation=evidence.variation,
        gap=evidence.gap,
        costates=costates,
        weights=weights,
        tolerances=tolerances,
        failures=failures,
        verdict=verdict,
        _objective=objective,
        _controls=controls,
    )


def _hold_allowance(scenario: Scenario, controls: Array, loss_gradient: Array) -> float:
    """H jumps where a held control does, by about the jump times the drift of ∂H/∂u."""
    if any(len(set(leader.positions)) > 1 for leader in scenario.leaders):
        return np.inf  # A moving leader makes H depend on time.
    jumps = np.abs(np.diff(controls, axis=0) * np.diff(loss_gradient, axis=0)).sum((1, 2))
    return float(jumps.max(initial=0)) / 2


def _idleness(
    objective: Objective, controls: Array, losses: Array, parts: Array, cost: float
) -> str | None:
    """`parts` are what the loss at each node adds to `cost`."""
    on_plateau = losses > _PLATEAU
    if parts @ on_plateau > cost / 2:
        return "Most of J lies on the plateau where the HVU is surely lost, and derivatives vanish."
    offsets = _PROBE_SIZE * random_offsets(objective.scenario, generator(Stream.CHECK, 0, 3))
    probes = [objective.losses(displaced(controls, sign * offsets)) for sign in (1, -1)]
    unmoved = (np.abs(np.array(probes) - losses) <= _PROBE_EFFECT * losses).all(0)
    if parts @ (on_plateau | unmoved) >= cost / 2:
        return f"Moving the defenders by {_PROBE_SIZE} leaves most of J as it is."
    return None
