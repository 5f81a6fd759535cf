"""Moved to `framework.verdict`."""

from swarm_gym.ocp.framework.verdict import (
    CHAOTIC_GAP,
    EXPLANATIONS,
    NEGLIGIBLE_COST,
    Evidence,
    Report,
    ReportSummary,
    Tolerances,
    Verdict,
    judge,
)

__all__ = [
    "CHAOTIC_GAP",
    "EXPLANATIONS",
    "NEGLIGIBLE_COST",
    "Evidence",
    "Report",
    "ReportSummary",
    "Tolerances",
    "Verdict",
    "judge",
]
