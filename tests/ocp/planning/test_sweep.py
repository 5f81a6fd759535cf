"""Sweeps, and what the commands do with a controller that is no plan."""

from pathlib import Path

import numpy as np
import pytest
from support.common import DATA, SMALL, SMALL_TOML, random_controls

from swarm_gym import benchmark, load_plan, load_policy, ocp, simulate

SMALL_ID = "SwarmDefenseSmall-v0"
QUICK = "--search-steps", 20, "--max-iterations", 5


def test_a_sweep_scores_plans_along_each_uncertain_parameter():
    scenario, controls = SMALL.with_uncertain(["d0", "h0"]), random_controls(SMALL)
    plans = {"plan": load_plan(DATA / "plan-1.npz"), "noise": controls}
    _, along = ocp.sweep(scenario, plans, points=3)
    runs = simulate(scenario, controls, [{"h0": value} for value in along["values"]])
    assert along["costs"]["noise"] == runs.cost.tolist()
    assert ocp.sweep(scenario, {"h0": plans}, points=3) == [along]
    with pytest.raises(ValueError, match="Unknown uncertain parameter 'd1'"):
        ocp.sweep(scenario, {"d1": plans})


def test_a_sweep_plays_a_policy_as_evaluate_does(cli):
    swept = cli.json("sweep", "apg", "--env", SMALL_ID, "--uncertain", "h0", "--points", 4)
    (curve,) = swept["sweeps"]
    thetas = {"h0": curve["values"]}
    played = benchmark.episode_costs("apg", SMALL_ID, thetas)
    frozen = simulate(SMALL_ID, benchmark.record_episode("apg", SMALL_ID), thetas).cost
    assert curve["costs"]["apg"] == played.tolist() != pytest.approx(frozen, rel=0.01)
    named = {"h0": {"apg": load_policy("apg", SMALL_ID)}}
    assert ocp.sweep(SMALL_ID, named, 4, play=benchmark.episode_costs) == [curve]
    with pytest.raises(ValueError, match="pass play="):
        ocp.sweep(SMALL_ID, named)


@pytest.mark.parametrize("command", ["check", "sensitivity"])
def test_no_policy_is_frozen_into_a_plan(cli, command):
    refusal = cli(command, "interceptor", "--scenario", SMALL_TOML, code=2).err
    assert "`evaluate` and `sweep` play it as it is" in refusal
    assert not list(Path().iterdir())


def test_the_nominal_plan_of_a_sweep_spends_the_least_effort(cli):
    sweep = "sweep", "--scenario", SMALL_TOML, "--uncertain", "h0", "--points", 3, "--out", "."
    (curve,) = cli.json(*sweep, "--search-steps", 60)["sweeps"]
    nominal, free = load_plan("nominal.npz"), ocp.solve_swarm(SMALL, [], max_iterations=20)
    assert np.square(nominal.controls).sum() < np.square(free.controls).sum() / 2
    # The price only chooses the plan. The curve is for the scenario that was named.
    loss = simulate(SMALL, nominal).cost[0]
    assert curve["costs"]["nominal"][1] == pytest.approx(loss)
    assert loss < 0.01


def test_a_sweep_resumes_an_unfinished_plan(cli):
    stopped = ocp.solve_swarm(SMALL_ID, [], checkpoint="nominal.npz", time_budget=1e-6)
    sweep = "sweep", "--solve", "--env", SMALL_ID, "--uncertain", "h0", "--points", 3, "--out", "."
    (curve,) = cli.json(*sweep, *QUICK)["sweeps"]
    assert load_plan("nominal.npz").finished
    assert curve["costs"]["nominal"][1] < 0.025 < stopped.cost / 4


def test_the_choice_of_nodes_resumes_at_the_count_that_it_had_reached(cli):
    ocp.solve_swarm(SMALL_ID, ["lambda_A"], 8, checkpoint="plan.npz", time_budget=1e-6)
    solve = "solve", "--env", SMALL_ID, "--uncertain", "lambda_A", "--nodes", "auto"
    solved = cli.json(*solve, "--search-steps", 20, "--out", "plan.npz", "--resume")
    assert (solved["nodes"], solved["nodes_settled"]) == (8, True)
    assert [path.name for path in Path().iterdir()] == ["plan.npz"]
