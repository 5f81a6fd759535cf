"""The search for the worst θ, and the tail's interval."""

import itertools

import numpy as np
import pytest
from support.common import FLAGSHIP, SMALL, SMALL_TOML

from swarm_gym import as_policy, benchmark, load_scenario
from swarm_gym.benchmark.statistics import estimate_tail

SMALL_ID = "SwarmDefenseSmall-v0"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "env_id"), [("robust", FLAGSHIP), ("robust", SMALL_ID), ("apg", SMALL_ID)]
)
def test_it_finds_at_least_the_worst_corner(name, env_id):
    ends = [(prior.low, prior.high) for prior in load_scenario(env_id).prior.values()]
    at_corners = benchmark.episode_costs(name, env_id, np.array([*itertools.product(*ends)]))
    worst = benchmark.worst_case(name, env_id, 2048)
    assert worst.cost >= at_corners.max() * (1 - 1e-9)
    assert benchmark.episode_costs(name, env_id, [worst.theta]) == pytest.approx([worst.cost])
    for parameter, prior in load_scenario(env_id).prior.items():
        assert prior.low <= worst.theta[parameter] <= prior.high


def test_it_finds_a_weakness_inside_the_prior():
    plan = benchmark.record_episode("robust", SMALL_ID).controls

    def asleep(observation, theta):
        is_weak = abs(theta["d0"] - 0.8) < 0.1 and abs(theta["h0"] - 3.3) < 0.2
        return plan[int(observation[-1])] * (not is_weak)

    worst = benchmark.worst_case(as_policy(asleep, SMALL_ID, told_theta=True), episodes=2048)
    assert worst.cost > 0.5


def test_bad_luck_is_not_reported_as_a_worst_case():
    scenario = load_scenario(SMALL_ID).replace(coupling="sampled")
    worst = benchmark.worst_case("cage", scenario)
    again = benchmark.episode_costs("cage", scenario, [worst.theta] * 4096, seed=7)
    assert worst.cost_low < worst.cost < worst.cost_high < again.max()
    assert worst.cost == pytest.approx(again.mean(), abs=worst.cost_high - worst.cost_low)


def test_the_command_shows_it_and_the_report_replays_it(cli):
    arguments = "--scenario", SMALL_TOML, "--episodes", 8, "--worst", "--out", "out"
    printed = cli("evaluate", "cage", "hold", *arguments).out
    cage, _ = benchmark.load_results("out/results.json")["results"]
    assert cage["worst_case"]["cost"] == benchmark.worst_case("cage", SMALL).cost
    assert cage["worst_case"]["cost"] > max(cage["costs"])
    assert "cage is worst at alpha = " in printed
    with open("out/report.html", encoding="utf-8") as page:
        assert r"The worst \u03b8 for cage" in page.read()


def test_the_plan_for_the_worst_theta_halves_it_and_pays_in_the_mean():
    rows = {name: benchmark.published(name) for name in ("robust", "minimax")}
    robust, minimax = benchmark.compare(rows, worst=True)["results"]
    assert minimax["worst_case"]["cost"] < robust["worst_case"]["cost"] / 2
    assert minimax["difference_low"] > 0


@pytest.mark.slow
@pytest.mark.parametrize("names", [["robust"], ["cage"], ["apg", "robust"]])
def test_the_tails_interval_covers(names):
    rows = {name: benchmark.published(name) for name in names}
    results = benchmark.compare(rows, episodes=8192, baseline=names[-1])
    sides = np.array([[row["costs"]] for row in results["results"]])
    tails = np.sort(sides[:, 0])[:, -round(0.05 * 8192) :].mean(1)
    truth, random = tails[0] - tails[1:].sum(), np.random.default_rng(0)
    assert estimate_tail(*sides).mean == pytest.approx(truth, rel=0.01)
    for count in (8, 128, 2048):
        found = [estimate_tail(*random.choice(sides, count, axis=2)) for _ in range(200)]
        assert np.mean([low <= truth <= high for _, low, high in found]) >= 0.9, count
    assert np.median([high - low for _, low, high in found]) < 3 * abs(truth)
