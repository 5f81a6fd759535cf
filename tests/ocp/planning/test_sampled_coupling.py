"""Under `sampled` coupling, defenders share their luck, and the solver draws it too."""

import warnings
from pathlib import Path

import numpy as np
import pytest
from support.common import DATA, SCATTERED, random_controls, scripted_controls

from swarm_gym import benchmark, load_plan, load_policy, ocp, simulate
from swarm_gym.jobs import make_executor

SAMPLED = SCATTERED.replace(coupling="sampled", prior={"lambda_A": (0.5, 1)})
TWIN = SAMPLED.replace(coupling="weighted")
CONTROLS = random_controls(SAMPLED)
CAGE = scripted_controls("cage", TWIN)
BRIEFLY = {"nodes": 4, "search_steps": 4, "max_iterations": 0, "initial": CONTROLS}


def cage(**attributes):
    policy = load_policy("cage", SAMPLED)
    vars(policy).update(attributes)
    return policy


def costs(defenders, episodes, **keywords):
    results = benchmark.compare(defenders, SAMPLED, episodes, **keywords)
    return [row["costs"] for row in results["results"]]


def test_luck_follows_the_episode_whatever_the_batch():
    defenders = {"all": cage(), "threes": cage(shard_size=3), "singly": cage(one_at_a_time=True)}
    whole, threes, singly = costs(defenders, 10)
    assert whole == threes == singly
    assert costs({"fewer": cage()}, 4) == [whole[:4]]
    thetas = benchmark.theta_set(SAMPLED, "test", 10)
    assert benchmark.episode_costs(cage(), SAMPLED, thetas).tolist() == whole
    assert benchmark.episode_costs(cage(), SAMPLED, thetas, seed=1).tolist() != whole


@pytest.mark.slow
def test_luck_is_the_same_in_workers():
    with make_executor(2) as executor:
        assert costs({"a": cage(shard_size=2)}, 5, executor=executor) == costs({"a": cage()}, 5)


def true_cost(controls, scenario=SAMPLED, **theta):
    return simulate(scenario, controls, [theta] * 2048, seed=7).cost.mean()


@pytest.mark.parametrize(
    "use",
    [
        lambda: ocp.sensitivity(SAMPLED, CONTROLS),
        lambda: ocp.swarm_problem(SAMPLED),
        lambda: ocp.Trial.of(ocp.solve_swarm(SAMPLED, ["h0"], **BRIEFLY)),
    ],
)
def test_what_needs_a_gradient_is_refused_and_names_the_scenario_to_ask_for(use):
    with pytest.raises(ValueError, match=r'scenario.replace\(coupling="weighted"\)'):
        use()


def test_a_sweep_draws_the_luck_and_states_its_error():
    (curve,) = ocp.sweep(SAMPLED, {"h0": {"u": CAGE}}, 2, episodes=1024)
    true, twins = (
        np.mean([true_cost(CAGE, scenario, h0=h0) for h0 in curve["values"]])
        for scenario in (SAMPLED, TWIN)
    )
    error = curve["mean_errors"]["u"]
    assert abs(curve["mean_costs"]["u"] - true) < 4 * error < abs(twins - true) / 2


def test_the_check_reports_the_true_cost_and_no_certificate():
    report, true = ocp.check(SAMPLED, CAGE, []), true_cost(CAGE)
    assert abs(report.cost - true) < abs(true_cost(CAGE, TWIN) - true) / 3
    assert (report.verdict, report.passed) == ("no gradient", False)
    assert report.summary().keys() >= {"finite_steps", "smoothed"}


def test_ipopt_converging_on_its_surrogate_is_no_convergence():
    settings = {"uncertain": [], "search_steps": 0, "max_iterations": 500}
    scenario = SAMPLED.replace(effort=0.01, horizon=3)
    plan = ocp.solve_swarm(scenario, initial=CAGE[:3], **settings)
    assert (plan.solver["ipopt_status"], plan.converged) == ("Solve_Succeeded", False)


@pytest.mark.slow
def test_a_plan_solved_with_luck_beats_the_twins_and_states_its_true_cost():
    settings = {"uncertain": [], "search_steps": 150, "max_iterations": 3}
    with warnings.catch_warnings(action="error"):
        ours, twins = (ocp.solve_swarm(scenario, **settings) for scenario in (SAMPLED, TWIN))
    own, borrowed = (simulate(SAMPLED, p.controls, [{}] * 4096).cost.mean() for p in (ours, twins))
    assert own < 0.9 * borrowed
    assert ours.cost == pytest.approx(own, rel=0.2)


def test_an_old_plan_that_was_solved_on_the_twin_opens_with_its_true_cost():
    old = load_plan(DATA / "plan-1-twin.npz")  # It holds the twin's cost, 0.0029.
    costs = simulate(old.scenario, old, old.thetas * 2048).cost.reshape(-1, 3)
    assert old.scenario.coupling == "sampled"
    assert old.cost == pytest.approx((costs @ old.weights).mean(), abs=3 * costs.std() / 512**0.5)
    assert old.cost > 2 * 0.0029


def test_the_commands_answer_for_the_scenario_that_was_named(cli):
    Path("mine.toml").write_text("coupling = 'sampled'\nattackers = 4\ndefenders = 2\nhorizon = 20")
    mine = "--scenario", "mine.toml", "--uncertain", "h0"
    swept = cli.json("sweep", "hold", *mine, "--points", 2, "--seed", 3)
    (curve,) = swept["sweeps"]
    played = benchmark.episode_costs("hold", "mine.toml", {"h0": np.repeat([2.5, 3.5], 16)}, 3)
    assert curve["costs"]["hold"] == played.reshape(2, 16).mean(1).tolist()
    assert swept["scenario"]["coupling"] == "sampled"
    assert "gap" not in cli("check", "hold", *mine).out
    assert 'coupling = "weighted"' in cli("sensitivity", "hold", *mine, code=2).err
    assert 'coupling = "weighted"' in cli("solve", "--nodes", "auto", *mine, code=2).err
