"""Compares controllers on the same held-out θ."""

from swarm_gym.benchmark.comparison import compare
from swarm_gym.benchmark.entries import Seeds, published
from swarm_gym.benchmark.episodes import episode_costs, record_episode, theta_set
from swarm_gym.benchmark.ranking import difference, ranking_table, stress_table
from swarm_gym.benchmark.report import write_report
from swarm_gym.benchmark.results import Results, Score, load_results, without_episodes
from swarm_gym.benchmark.statistics import estimate
from swarm_gym.benchmark.worst import WorstCase, worst_case
from swarm_gym.policies.loading import shipped_defenders

__all__ = [
    "Results",
    "Score",
    "Seeds",
    "WorstCase",
    "compare",
    "difference",
    "episode_costs",
    "estimate",
    "load_results",
    "published",
    "ranking_table",
    "record_episode",
    "shipped_defenders",
    "stress_table",
    "theta_set",
    "without_episodes",
    "worst_case",
    "write_report",
]
