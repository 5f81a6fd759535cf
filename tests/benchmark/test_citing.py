"""From seeds to a table: intervals, published rows, exports and exact replays."""

import csv
import dataclasses
import json
from pathlib import Path

import numpy as np
import pytest
from gymnasium.wrappers import ClipAction
from support.common import DATA, ENV_IDS, FLAGSHIP, RANDOM, SMALL, SMALL_TOML, random_controls

from evaluate.leaderboard.rows import rows_of
from swarm_gym import as_policy, benchmark, load_plan, load_policy, load_scenario, ocp
from swarm_gym.benchmark.ranking import answer
from swarm_gym.policies.replay import Replay
from swarm_gym.scenario import Sensor

PLANS = [Replay(SMALL, random_controls(SMALL, seed)) for seed in range(3)]


def test_seeds_make_one_row_with_a_wider_interval():
    rows = {"mine": benchmark.Seeds(PLANS), **{str(k): plan for k, plan in enumerate(PLANS)}}
    results = benchmark.compare(rows, SMALL, 64, baseline="0")
    mine, *each = results["results"]
    assert mine["seeds"] == pytest.approx([row["cost"] for row in each])
    assert mine["cost"] == pytest.approx(np.mean(mine["seeds"]))
    over_theta = benchmark.estimate(mine["costs"])
    assert mine["cost_low"] < over_theta.low < over_theta.high < mine["cost_high"]
    assert len({row["digest"] for row in results["results"]}) == 4

    Path("results.json").write_text(json.dumps(results), "utf-8")
    found = benchmark.difference("results.json", "mine", "0")
    assert found == tuple(mine[f"difference{end}"] for end in ("", "_low", "_high"))
    assert benchmark.difference(results, "1", "2").mean == pytest.approx(
        each[1]["cost"] - each[2]["cost"]
    )


@pytest.mark.parametrize("env_id", ENV_IDS)
def test_published_rows_are_those_of_the_shipped_controllers(env_id):
    for name, entry in rows_of(env_id).items():
        rows = {"published": benchmark.published(name, env_id), "played": entry}
        kept, played = benchmark.compare(rows, env_id, 8, baseline="played")["results"]
        assert (kept["digest"], kept["kind"]) == (played["digest"], played["kind"])
        # Another processor rounds differently, and a chaotic episode magnifies that.
        assert np.median(np.abs(np.subtract(kept["costs"], played["costs"]))) < 1e-3


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"scenario": FLAGSHIP}, f"scored on {RANDOM}"),
        ({"scenario": load_scenario(RANDOM).replace(sensor=Sensor())}, f"scored on {RANDOM}"),
        ({"split": "validation"}, "the split 'test'"),
        ({"seed": 1}, "the seed 0"),
    ],
)
def test_a_published_row_is_refused_where_it_was_not_scored(keywords, cause):
    with pytest.raises(ValueError, match=cause):
        benchmark.compare({"mpc": benchmark.published("mpc", RANDOM)}, **{"episodes": 8} | keywords)


def test_a_published_row_with_fewer_episodes_is_paired_on_those():
    mpc, apg = (benchmark.published(name, RANDOM) for name in ("mpc", "apg"))
    whole, shared = (
        benchmark.compare({"mpc": mpc, "apg": apg}, episodes=count, baseline="apg")
        for count in (4096, mpc.episodes)
    )
    assert [row["episodes"] for row in whole["results"]] == [mpc.episodes, 4096]
    assert benchmark.difference(whole, "mpc", "apg") == benchmark.difference(shared, "mpc", "apg")
    assert {row[-1] for row in benchmark.ranking_table(whole)[1:]} == {f"{mpc.episodes:,}", "4,096"}


def test_too_few_episodes_make_no_claim():
    rows = {name: benchmark.published(name, RANDOM) for name in ("apg", "robust")}
    assert "cannot be ranked surely" in answer(benchmark.compare(rows, episodes=16))
    sure = "The best learned policy, apg, beats the best plan, robust"
    assert sure in answer(benchmark.compare(rows))


@pytest.mark.parametrize(
    "other",
    [
        {"seed": 1},
        {"split": "validation"},
        {"scenario": SMALL.replace(effort=0.1)},
    ],
)
def test_rows_that_played_other_episodes_are_not_paired(other):
    merged = benchmark.compare({"a": "cage"}, SMALL, 4)
    same = benchmark.compare({"b": "hold"}, SMALL, 4)["results"]
    merged["results"] += same
    assert benchmark.difference(merged, "b", "a").mean > 0
    keywords = {"scenario": SMALL, "episodes": 4} | other
    merged["results"] += benchmark.compare({"c": "hold"}, **keywords)["results"]
    for use in (
        lambda: benchmark.difference(merged, "c", "a"),
        lambda: benchmark.ranking_table(merged),
    ):
        with pytest.raises(ValueError, match="did not play the same episodes"):
            use()


def test_nor_are_an_earlier_releases_rows_whose_baselines_show_it():
    merged, other = (
        benchmark.compare({name: "cage", "hold": "hold"}, SMALL, 4, baseline="hold", seed=seed)
        for seed, name in enumerate("ab")
    )
    merged["results"].append(other["results"][0])
    for row in merged["results"]:
        row["played"] = None
    assert benchmark.difference(merged, "a", "hold").mean < 0
    with pytest.raises(ValueError, match="different baselines"):
        benchmark.difference(merged, "a", "b")


def test_a_report_files_nothing_under_the_row_of_another_controller():
    plan = load_plan(DATA / "plan-1.npz")
    other = dataclasses.replace(plan, controls=-plan.controls)
    results = benchmark.compare({"mine": plan}, SMALL, 2)
    wrong = [{"defenders": {"mine": each}} for each in (other, "cage")]
    wrong.append(
        {"defenders": {"mine": as_policy(load_policy(DATA / "plan-1.npz", SMALL), wrap=ClipAction)}}
    )
    for keywords in (*wrong, {"checked": {"mine": (other, ocp.check(other))}}):
        with pytest.raises(ValueError, match="mine is not the controller that was scored"):
            benchmark.write_report("out", results, **keywords)
    assert not Path("out").exists()


def test_names_stay_text_in_the_exports():
    names = ["=1+1", "a_b & \\input{x}%\n#", "[c]"]
    results = benchmark.compare(dict.fromkeys(names, "cage"), SMALL, 2)
    benchmark.write_report("out", results)
    with open("out/ranking.csv", encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    assert [row["name"] for row in rows] == ["'=1+1", names[1].replace("\n", " "), "[c]"]
    assert float(rows[0]["cost"]) == results["results"][0]["cost"]
    latex = Path("out/ranking.tex").read_text("utf-8")
    assert r"{a\_b \& \textbackslash{}input\{x\}\% \#} & " in latex
    assert "\n{[c]} & " in latex


@pytest.mark.parametrize(
    ("name", "scenario"),
    [("ppo", FLAGSHIP), ("apg", load_scenario(RANDOM).replace(sensor=Sensor(noise=0.3)))],
)
def test_the_worst_episode_replays_exactly(name, scenario):
    policy = load_policy(name, scenario)
    (row,) = benchmark.compare({name: policy}, scenario, 48, baseline=name, seed=3)["results"]
    worst = int(np.argmax(row["costs"]))
    replayed = benchmark.record_episode(policy, scenario, seed=3, episode=worst)
    assert replayed.cost == pytest.approx(row["costs"][worst], rel=1e-12)


def test_the_command_takes_seeds_and_a_difference_and_saves_the_check(cli):
    plan, policy = DATA / "plan-1.npz", DATA / "policy-1.npz"
    arguments = "evaluate", plan, "--scenario", SMALL_TOML, "--episodes", 4, "--out", "out"
    printed = cli.json(*arguments, "--seeds", f"mine={policy},cage", "--difference", "mine", plan)
    saved = benchmark.load_results("out/results.json")
    assert printed["difference"]["mean"] == benchmark.difference(saved, "mine", str(plan)).mean
    assert len(saved["results"][1]["seeds"]) == 2
    assert saved["checks"][str(plan)]["gap"] > 0
    assert "at least 2" in cli(*arguments, "--seeds", "mine=cage", code=2).err
