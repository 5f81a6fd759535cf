"""Where the study writes."""

from pathlib import Path

ROOT = Path(__file__).parents[1]
RESULTS, FIGURES = ROOT / "baselines" / "results", ROOT / "docs" / "figures"
PLANS_KEPT = ROOT / "runs" / "study"
