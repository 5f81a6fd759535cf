"""What the study is about, and where it writes."""

import sys
from pathlib import Path

FLAGSHIP = "SwarmDefense-v0"
ROOT = Path(__file__).parents[1]
RESULTS = ROOT / "baselines" / "results"
FIGURES = ROOT / "docs" / "figures"
PLANS_KEPT = ROOT / "runs" / "study"
SEED_FILES = ROOT / "train" / "seeds"


def report(phase: str, done: int, total: int) -> None:
    print(f"{phase} {done}/{total}", file=sys.stderr, flush=True)
