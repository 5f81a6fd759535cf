"""Intervals cover at any count, and are about as narrow as a bootstrap where that is sound."""

import numpy as np
import pytest
from scipy import stats
from support.common import DATA, FLAGSHIP, RANDOM

from swarm_gym import benchmark
from swarm_gym.benchmark.statistics import estimate_over_seeds


def published(name, env_id):
    rows = {name: benchmark.published(name, env_id)}
    return np.array(benchmark.compare(rows, baseline=name)["results"][0]["costs"])


DRAWS = np.random.default_rng(1)
POPULATIONS = {
    "robust": lambda: published("robust", FLAGSHIP),
    "apg": lambda: published("apg", RANDOM),
    "apg less robust": lambda: published("apg", FLAGSHIP) - published("robust", FLAGSHIP),
    # The rule's constants were not chosen on these.
    "a rare loss": lambda: np.r_[np.ones(10), np.zeros(990)],
    "log-normal": lambda: np.minimum(DRAWS.lognormal(-8, 2.5, 10_000), 1),
    "uniform": lambda: DRAWS.random(10_000),
}


@pytest.mark.parametrize("name", POPULATIONS)
def test_an_interval_covers_at_any_count(name):
    values, random = POPULATIONS[name](), np.random.default_rng(2)
    bounds = -float(values.min() < 0), 1
    for count in (2, 16, 64, 256, 1024):
        found = [benchmark.estimate(random.choice(values, count), bounds) for _ in range(500)]
        assert np.mean([low <= values.mean() <= high for _, low, high in found]) >= 0.9, count


@pytest.mark.parametrize(
    ("name", "env_id"), [("robust", FLAGSHIP), ("apg", RANDOM), ("cage", RANDOM)]
)
def test_with_enough_episodes_it_is_about_a_bootstrap(name, env_id):
    costs = published(name, env_id)
    plain = stats.bootstrap((costs,), np.mean, n_resamples=2000, method="percentile", rng=0)
    _, low, high = benchmark.estimate(costs)
    assert 0.95 < (high - low) / np.ptp(plain.confidence_interval) < 1.3


def test_no_loss_in_n_episodes_leaves_the_exact_binomial_bound():
    assert benchmark.estimate(np.zeros(100)) == pytest.approx((0, 0, 1 - 0.025**0.01), rel=0.01)


def test_equal_values_at_their_bound_have_an_interval():
    for value in np.linspace(0.1, 1, 50):
        mean, low, high = benchmark.estimate(np.full(12, value), (value, 2))
        assert low == mean == value < high


def test_pairing_removes_shared_noise():
    random = np.random.default_rng(0)
    baseline = random.normal(0.5, 0.1, (1, 400))
    _, low, high = estimate_over_seeds(baseline + random.normal(-0.001, 0.001, 400), baseline)
    assert -0.0012 < low < high < -0.0008


def test_the_interval_of_three_seeds_covers():
    random = np.random.default_rng(0)
    trials = (random.normal(0.5, 0.03, (3, 1)) + random.normal(0, 0.03, 60) for _ in range(400))
    covered = np.mean([low <= 0.5 <= high for _, low, high in map(estimate_over_seeds, trials)])
    assert 0.9 <= covered < 0.99


def test_values_outside_their_bounds_are_refused():
    with pytest.raises(ValueError, match="within the bounds 0 and 1"):
        benchmark.estimate([0.5, 2], (0, 1))


def test_a_table_widens_the_plain_bootstrap_of_a_few_saved_episodes():
    saved = benchmark.load_results(DATA / "results-1.json")
    best = min(saved["results"], key=lambda row: row["cost"])
    printed = float(benchmark.ranking_table(saved)[1][1].rstrip("]").split()[-1])
    assert printed >= round(benchmark.estimate(best["costs"]).high, 2) > best["cost_high"]
