"""What the Hamiltonian check measures, and the verdict that it gives."""

from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Any, Literal, TypeAlias

import numpy as np

from swarm_gym.common.checks import Array, NonNegative, validated

Verdict: TypeAlias = Literal[
    "stationary",
    "negligible",
    "degenerate",
    "chaotic",
    "not stationary",
    "not a minimum",
    "no gradient",
]

NEGLIGIBLE_COST = 1e-4
# No step can gain more than the cost, so derivatives that promise this many costs hold nowhere.
CHAOTIC_GAP = 1e3

EXPLANATIONS: dict[Verdict, str] = {
    "stationary": "The minimum principle holds relative to the cost, and the control matters.",
    "negligible": (
        f"J is next to its lower bound (for a swarm, within {NEGLIGIBLE_COST:g} of zero), "
        "so little is left to gain."
    ),
    "degenerate": "The conditions hold only because the control has no effect on the loss.",
    "chaotic": "The first-order gap is many times the whole cost, so exact gradients say nothing.",
    "not stationary": "The minimum principle fails, so a better control is near.",
    "not a minimum": "The minimum principle holds, but at a saddle or a maximum.",
    "no gradient": (
        "Luck enters the cost, so the minimum principle cannot be tested. Finite steps can."
    ),
}


@validated
@dataclass(frozen=True)
class Tolerances:
    """What the check allows. By default that is a share of the cost J, and nothing absolute."""

    hamiltonian: NonNegative = 0.0
    """H may stray from a constant by this, plus `relative_hamiltonian` × |J| / horizon, plus what
    holding the control over each interval explains."""
    gap: NonNegative = 0.0
    """The gap may be this, plus `relative_gap` × |J|."""
    relative_hamiltonian: NonNegative = 0.05
    """What H may stray by, as a share of |J| / horizon."""
    relative_gap: NonNegative = 1e-3
    """What the gap may be, as a share of |J|."""


@dataclass(frozen=True, eq=False)
class Report:
    """What `check` found: whether one control meets the minimum principle, over M nodes in θ."""

    cost: float
    """J on those nodes."""
    times: Array
    """(intervals,): the start of each interval."""
    hamiltonian: Array
    """(intervals,): Σ weight × H."""
    variation: float
    """How far H strays from a constant, apart from what depends on time explicitly."""
    gap: float
    """∫ (H(u) - min H(u')) dt, over admissible u'."""
    costates: Array
    """(M, intervals, n): λ(t, θ) at each node."""
    weights: Array
    """(M,): the nodes' weights."""
    tolerances: Tolerances
    """What was allowed."""
    failures: tuple[str, ...]
    """Why the control does not pass, in sentences. Empty if it does."""
    verdict: Verdict = "not stationary"
    """"stationary" or "negligible", which pass; or "degenerate", "chaotic", "not stationary" or
    "not a minimum"."""

    @property
    def passed(self) -> bool:
        """Whether the verdict is "stationary" or "negligible"."""
        return not self.failures

    @property
    def explanation(self) -> str:
        """What the verdict means, in a sentence."""
        return EXPLANATIONS[self.verdict]

    @property
    def weighted_costates(self) -> Array:
        """`costates`, times each node's weight."""
        return self.weights[:, None, None] * self.costates

    @property
    def relative_gap(self) -> float:
        """The gap over |J|."""
        return self.gap / max(abs(self.cost), 1e-300)

    @property
    def largest_hamiltonian(self) -> float:
        """The greatest |H| over time."""
        return float(np.abs(self.hamiltonian).max())

    def summary(self) -> dict[str, Any]:
        """Everything but the costates, in a form that JSON can hold."""
        return {
            "verdict": self.verdict,
            "explanation": self.explanation,
            "passed": self.passed,
            "failures": self.failures,
            "cost": self.cost,
            "largest_hamiltonian": self.largest_hamiltonian,
            "variation": self.variation,
            "gap": self.gap,
            "relative_gap": self.relative_gap,
            "nodes": len(self.weights),
            "tolerances": asdict(self.tolerances),
            "hamiltonian": self.hamiltonian.tolist(),
        }


@dataclass(frozen=True, eq=False, kw_only=True)
class ProblemReport(Report):
    """What `check` found for a `Problem`. The verdict is among controls on the same intervals.

    The tolerances are shares of |J|, but of no more than the control can change, and of no less
    than a hundredth of how far the cost's terms move with the states and controls. The gap counts
    each constraint's multiplier times its slack, and H must vanish at a free final time. Path and
    terminal constraints must hold to 1e-4 of their sizes, `control_constraint` to 1e-7, and bounds
    to 1e-9. "negligible" means that each term of the cost sits at a minimum of zero.
    """

    grid_error: float
    """The share of J that shorter intervals would gain. It is NaN unless `stationary`."""
    feasible_share: float
    """The share of the prior on which the constraints hold. It is NaN unless the control passes."""

    @property
    def explanation(self) -> str:
        """What the verdict means, and on how much of the prior."""
        return super().explanation + share_sentence(self.feasible_share)

    def summary(self) -> dict[str, Any]:
        """Everything but the costates, in a form that JSON can hold."""
        found = {"grid_error": self.grid_error, "feasible_share": self.feasible_share}
        return super().summary() | {k: None if np.isnan(v) else v for k, v in found.items()}


def share_sentence(share: float) -> str:
    return f" The constraints hold on {share:.2%} of the prior." if share < 1 else ""


@dataclass(frozen=True)
class Evidence:
    """What a verdict rests on."""

    scale: float
    """The size of the cost, to which tolerances are relative."""
    horizon: float
    gap: float
    variation: float
    hold: float
    """The part of `variation` that comes of holding the control over each interval."""
    negligible: bool
    idleness: Callable[[], str | None]
    """Why the control has no effect on the loss, or None if it has. Asked only when needed."""
    descent: Callable[[float], float]
    """What a descent from beside the control gains. It is told the least gain that counts."""
    violations: tuple[str, ...] = ()
    """Other conditions that fail, such as constraints."""


def judge(evidence: Evidence, tolerances: Tolerances) -> tuple[Verdict, tuple[str, ...]]:
    """The verdict, and the reasons if it is no pass. NaN fails."""
    scale, gap, variation = evidence.scale, evidence.gap, evidence.variation
    failures = []
    allowed = tolerances.hamiltonian + tolerances.relative_hamiltonian * scale / evidence.horizon
    allowed += evidence.hold
    if not variation <= allowed:
        failures.append(f"H strays from a constant by {variation:.3g}; {allowed:.3g} is allowed.")
    allowed = tolerances.gap + tolerances.relative_gap * scale
    is_minimal = gap <= allowed
    if not is_minimal:
        failures.append(f"The minimum condition has a gap of {gap:.3g}; {allowed:.3g} is allowed.")
    if evidence.violations:
        return "not stationary", (*failures, *evidence.violations)
    idleness = evidence.idleness() if is_minimal else None
    if not (failures or idleness):
        if evidence.negligible or (gain := evidence.descent(allowed)) <= allowed:
            return "stationary", ()
        return "not a minimum", (f"A descent from beside the control lowers J by {gain:.3g}.",)
    if evidence.negligible:
        return "negligible", ()
    if idleness:
        return "degenerate", (idleness,)
    return "not stationary" if gap <= CHAOTIC_GAP * scale else "chaotic", tuple(failures)
