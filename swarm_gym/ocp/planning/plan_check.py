"""The minimum principle for a swarm plan, from the simulator's adjoint."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from swarm_gym.common.checks import Array
from swarm_gym.common.randomness import Stream, generator
from swarm_gym.gradients.batch import tail_weights
from swarm_gym.gradients.paths import displaced, random_offsets
from swarm_gym.ocp.framework.quadrature import GIVEN
from swarm_gym.ocp.framework.verdict import (
    NEGLIGIBLE_COST,
    Evidence,
    Report,
    Tolerances,
    judge,
)
from swarm_gym.ocp.planning.fresh_tests import (
    EPISODES_AT_ONCE,
    FiniteSteps,
    SmoothedHamiltonian,
    episode_terms,
    smoothed_hamiltonian,
    try_finite_steps,
)
from swarm_gym.ocp.planning.objective import Objective, step_off_saddle
from swarm_gym.ocp.planning.plan import Plan, checked_controls, objective_of
from swarm_gym.scenario import Scenario
from swarm_gym.sim.softening import softened_simulator

SMOOTHED_CAPTION = (
    "Where chaos or luck leaves no exact H, the plot shows H from the softened costates on "
    "fresh θ, with a 95% band. H alone ranks no plans; the finite steps do."
)
_NO_CERTIFICATE = 'For a certificate, ask for the scenario with coupling = "weighted".'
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


@dataclass(frozen=True, eq=False, kw_only=True)
class PlanReport(Report):
    """A swarm plan's check. The tests on fresh θ are run when they are first asked for.

    Under `sampled` coupling a node is a θ with one draw of luck. The costates are then the softened
    ones along those episodes, so H and the gap are estimates, on which no verdict rests.
    """

    _objective: Objective = field(repr=False)
    _controls: Array = field(repr=False)
    step_episodes: int = 1024
    """How many θ score the finite steps. Half as many give their direction, and `smoothed`."""
    step_seed: int = 0
    """Seeds the θ of the finite steps."""

    @cached_property
    def fresh(self) -> FreshCheck:
        """On 96 Gauss nodes for one uncertain parameter, and on 1,024 Sobol points for more.

        Where samples stand in for the prior there are no other θ, so it is on those.
        """
        objective = self._objective.on_fresh_nodes()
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
    def needs_smoothing(self) -> bool:
        """Whether `hamiltonian` is mostly noise, so that `smoothed` is the one to read."""
        return self.verdict in ("chaotic", "no gradient")

    @property
    def qualified_verdict(self) -> str:
        """The verdict, followed by "on its own nodes only" if that applies."""
        return self.verdict + (" on its own nodes only" if self.own_nodes_only else "")

    @property
    def in_plain_words(self) -> str:
        """What is known of the plan, as a sentence that follows its name."""
        if self.own_nodes_only:
            return "is a local optimum only on the θ of its solve, so beating it says little."
        if self.passed:
            return "is certified: no nearby plan does better on the problem that it was solved for."
        if self.finite_steps.improvable:
            return "has a better plan nearby, so narrowly beating it is not beating planning."
        return "cannot be certified as a local optimum, but the check found no better plan nearby."

    @property
    def remarks(self) -> tuple[str, ...]:
        """The verdict's meaning, any failures, and what fresh θ add, in sentences."""
        remarks = (self.explanation, *self.failures)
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

    def summary(self) -> dict[str, Any]:
        """All but the costates as JSON values, with the tests that the verdict calls for."""
        summary = {**super().summary(), "own_nodes_only": self.own_nodes_only}
        if self._has_pass_to_confirm:
            summary["fresh"] = asdict(self.fresh)
        if self.needs_smoothing:
            fields = asdict(self.smoothed).items()
            summary["smoothed"] = {name: np.asarray(value).tolist() for name, value in fields}
        if not self.passed:
            steps = self.finite_steps
            summary["finite_steps"] = asdict(steps) | {"best": asdict(steps.best)}
        return summary


def check_plan(plan: Plan, tolerances: Tolerances | None = None) -> PlanReport:
    """Check a plan on the very problem that it was solved for."""
    return check_swarm(objective_of(plan), plan.controls, tolerances)


def check_swarm(
    objective: Objective, controls: Any, tolerances: Tolerances | None = None
) -> PlanReport:
    scenario = objective.scenario
    tolerances = tolerances or Tolerances()
    controls = checked_controls(scenario, controls)
    batch = objective.batch(generator(Stream.CHECK, 0))
    if objective.has_luck:
        batch.simulator = softened_simulator(scenario, "float64", every_step=True)
    parts = [episode_terms(part, controls) for part in batch.parts(EPISODES_AT_ONCE)]
    losses, hamiltonians, gradients, costates = map(np.concatenate, zip(*parts, strict=True))
    weights = tail_weights(losses, batch.weights, objective.share)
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
    verdict, failures = (
        ("no gradient", (_NO_CERTIFICATE,)) if objective.has_luck else judge(evidence, tolerances)
    )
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


def hamiltonian_figure(
    reports: Mapping[str, PlanReport], order: Sequence[str] = (), narrow: bool = False
) -> Any:
    """A panel for each plan."""
    from swarm_gym.viz.plots import lines  # Matplotlib is slow to import.

    panels = {}
    bands = {}
    for name, report in reports.items():
        if report.needs_smoothing:
            smoothed = report.smoothed
            panels[f"time ({name}, smoothed)"] = {name: (smoothed.times, smoothed.hamiltonian)}
            bands[name] = smoothed.low, smoothed.high
        else:
            panels[f"time ({name})"] = {name: (report.times, report.hamiltonian)}
    return lines(panels, "H", log=False, order=order, share_y=False, bands=bands, narrow=narrow)
