"""The stress test: the same controllers and θ, after a change at test time."""

import json
from pathlib import Path

import numpy as np
import pytest
from support.common import DATA, SCATTERED, SMALL, SMALL_TOML

from swarm_gym import as_policy, benchmark, view
from swarm_gym.scenario import Group, Sensor, Start


def centers_seen(scenario, episodes):
    """Of the two groups, under each change: (changes, episodes, 2, 3)."""
    starts = []

    def watch(observations):
        seen = view(observations, scenario)
        if not seen.time.any():
            starts.append(seen.attacker_position.copy())
        return np.zeros((len(observations), 9))

    watcher = as_policy(watch, scenario, batched=True)
    benchmark.compare({"mine": watcher}, scenario, episodes, stress=True)
    points = np.reshape(np.concatenate(starts), (6, episodes, 11, 3))[:4]
    placed = scenario.attacker_start.place("attackers", 11)
    own = [group.center for group in scenario.attacker_start.groups]
    return (points - placed)[:, :, [0, -1]] + own


@pytest.mark.parametrize("scenario", [SMALL, SCATTERED])
def test_the_groups_move_as_stated(scenario):
    unchanged, moved, turned, sampled = centers = centers_seen(scenario, 200)
    assert (moved - unchanged).std(0) == pytest.approx(1, abs=0.15)
    assert (moved - unchanged).mean(0) == pytest.approx(0, abs=0.25)
    distance = np.linalg.norm(unchanged, axis=-1, keepdims=True)
    assert np.linalg.norm(turned, axis=-1, keepdims=True) == pytest.approx(distance, abs=1e-4)
    assert np.square(turned / distance).mean(0) == pytest.approx(1 / 3, abs=0.07)
    assert (turned / distance).mean(0) == pytest.approx(0, abs=0.15)
    assert np.array_equal(sampled, unchanged)
    assert np.array_equal(centers_seen(scenario, 3), centers[:, :3])


def test_its_columns_are_scores_of_their_own():
    def score(scenario, **keywords):
        return benchmark.compare({"it": "interceptor"}, scenario, 8, **keywords)["results"][0]

    changed = {
        "no change": SMALL,
        "sampled coupling": SMALL.replace(coupling="sampled"),
        "sensor noise": SMALL.replace(sensor=Sensor(noise=0.3)),
        "sensor delay": SMALL.replace(sensor=Sensor(delay=1)),
    }
    columns = score(SMALL, stress=True)["stress"]
    assert len({columns[change]["cost"] for change in changed}) == 4
    for change, scenario in changed.items():
        assert columns[change].items() <= score(scenario).items()


@pytest.mark.slow
def test_a_controller_that_needs_the_state_is_not_scored_under_a_sensor():
    results = benchmark.compare({"mpc": "mpc", "cage": "cage"}, SMALL, 2, stress=True)
    Path("results.json").write_text(json.dumps(results), "utf-8")
    rows = {
        row[0]: row[-2:] for row in benchmark.stress_table(benchmark.load_results("results.json"))
    }
    assert rows["mpc"] == ["not scored"] * 2 != rows["cage"]
    assert "mpc needs the exact state" in results["notes"][0]


def test_changes_that_do_not_apply_are_left_out_with_a_note():
    listed = SMALL.replace(attacker_start=Start(positions=np.arange(33).reshape(11, 3)))
    results = benchmark.compare({"a": "cage"}, listed.replace(coupling="sampled"), 2, stress=True)
    assert benchmark.stress_table(results)[0] == [
        "controller",
        "no change",
        "sensor noise",
        "sensor delay",
    ]
    assert len(results["notes"]) == 2
    around = SMALL.replace(attacker_start=Start([Group((0, 0, 0), 5)]))
    assert (
        len(benchmark.stress_table(benchmark.compare({"a": "cage"}, around, 2, stress=True))[0])
        == 7
    )


def test_the_command_prints_saves_and_reports_it(cli, tmp_path):
    arguments = "--scenario", SMALL_TOML, "--episodes", 4, "--out", "out"
    printed = cli("evaluate", "cage", DATA / "policy-1.npz", "--stress", *arguments).out
    _, *rows = benchmark.stress_table(benchmark.load_results("out/results.json"))
    page = (tmp_path / "out" / "report.html").read_text("utf-8")
    assert page.startswith("<!doctype html>")
    assert all(cell in printed and cell in page for row in rows for cell in row[1:])
    with pytest.raises(ValueError, match="no stress test"):
        benchmark.stress_table(benchmark.load_results(DATA / "results-1.json"))


def test_a_policy_that_is_told_theta_is_told_the_moved_values_of_its_own_parameters():
    told = []

    def act(observation, theta):
        told.append(theta)
        return np.zeros(9)

    teacher = as_policy(act, SCATTERED, told_theta=True)
    benchmark.compare({"told": teacher}, episodes=2, stress=True)
    assert {tuple(theta) for theta in told} == {tuple(SCATTERED.prior)}
    assert len({theta["h0"] for theta in told}) == 2
    assert len({theta["rise_1"] for theta in told}) == 6
