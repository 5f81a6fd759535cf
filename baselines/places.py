"""What the study is about, and where it writes."""

from pathlib import Path

FLAGSHIP = "SwarmDefense-v0"
ROOT = Path(__file__).parents[1]
RESULTS = ROOT / "baselines" / "results"
FIGURES = ROOT / "docs" / "figures"
PLANS_KEPT = ROOT / "runs" / "study"
SEEDS = ROOT / "train" / "seeds"
