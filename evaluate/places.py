"""Where the scripts write."""

from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
FIGURES = ROOT / "docs" / "figures"
LEADERBOARD_RESULTS = ROOT / "evaluate" / "leaderboard" / "results"
LEARNING_RESULTS = ROOT / "evaluate" / "learning" / "results"
SPEED_RESULTS = ROOT / "evaluate" / "speed" / "results"
PUBLISHED = ROOT / "swarm_gym" / "benchmark" / "published"
SEED_FILES = ROOT / "train" / "seeds"
