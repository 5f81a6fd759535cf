"""What the study is about, and where it writes."""

from pathlib import Path

FLAGSHIP = "SwarmDefense-v0"
ROOT = Path(__file__).parents[1]
RESULTS, FIGURES = ROOT / "baselines" / "results", ROOT / "docs" / "figures"
PLANS_KEPT = ROOT / "runs" / "study"
SEEDS = ROOT / "train" / "seeds"
