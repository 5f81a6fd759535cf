import contextlib
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from support.common import DATA, FLAGSHIP, SMALL, play, random_controls, scripted_controls

from swarm_gym import load_plan, load_policy, load_scenario, ocp, simulate
from swarm_gym.gradients.batch import risk
from swarm_gym.ocp.planning.sensitivities import rank_parameters
from swarm_gym.scenario.theta_sets import theta_set
from swarm_gym.sim.simulator import Simulator

SMALL_ID = "SwarmDefenseSmall-v0"
QUICK = {"search_steps": 20, "max_iterations": 5}
# One defender cannot win this, so its optimum is not the trivial one where costates vanish.
LOSING = SMALL.replace(attackers=4, defenders=1, horizon=6, prior={"d1": 50, "alpha_h": 0})


def fresh_costs(scenario, controls, count=256):
    scenario = load_scenario(scenario)
    thetas = scenario.priors.as_dicts(theta_set(scenario, "validation", count))
    return simulate(scenario, controls, thetas).cost


def test_the_reported_cost_is_that_of_a_replay_through_the_env():
    plan = ocp.solve_swarm(SMALL, ["d0", "h0"], 2, checkpoint="plan.npz", **QUICK)
    env, policy = gym.make(FLAGSHIP, scenario=SMALL), load_policy("plan.npz")
    costs = [play(env, policy, options={"theta": theta}) for theta in plan.thetas]
    assert plan.weights @ costs == pytest.approx(plan.cost, rel=1e-10)
    assert (plan.status, plan.converged, plan.finished) == ("iteration_limit", False, True)
    assert abs(plan.controls).max() <= 1
    loaded = load_plan("plan.npz")
    assert (loaded.summary(), loaded.scenario) == (plan.summary(), plan.scenario)


def test_the_back_ends_agree_on_an_optimum_that_passes_on_merit():
    start = {"initial": scripted_controls("cage", LOSING), "search_steps": 0, "max_iterations": 500}
    fast, symbolic = (
        ocp.solve_swarm(LOSING, ["sigma_A"], 2, backend=backend, **start)
        for backend in ("numba", "symbolic")
    )
    assert fast.converged
    assert symbolic.converged
    assert fast.cost == pytest.approx(symbolic.cost, rel=1e-5)
    report = ocp.check(LOSING, fast.controls, ["sigma_A"], 2)
    assert report.passed
    assert report.relative_gap < 0.01


@pytest.mark.slow
def test_swarm_defence_is_an_instance_of_the_general_problem():
    scenario = LOSING.replace(step=0.01)
    controls = random_controls(scenario)
    ours = ocp.check(scenario, controls, ["sigma_A"], 2)
    problem = ocp.swarm_problem(scenario)
    general = ocp.check(problem, controls.reshape(6, -1), ["sigma_A"], 2, substeps=20)
    assert ours.cost == pytest.approx(general.cost, rel=1e-3)
    assert ours.hamiltonian == pytest.approx(
        general.hamiltonian, abs=1e-3 * ours.largest_hamiltonian
    )
    assert ours.costates == pytest.approx(general.costates, abs=1e-3)
    assert ours.gap == pytest.approx(general.gap, rel=0.2)


@pytest.mark.slow
def test_the_robust_solve_beats_the_cage_on_fresh_theta():
    cage = scripted_controls("cage")
    plan = ocp.solve_swarm(FLAGSHIP, nodes=32, initial=cage, search_steps=100, max_iterations=1)
    assert fresh_costs(FLAGSHIP, plan.controls).mean() < 0.015


@pytest.mark.slow
def test_cvar_trades_the_mean_for_the_tail():
    assert risk(np.array([1.0, 4, 2, 3]), np.full(4, 0.25), 0.375) == pytest.approx(11 / 3)
    scenario = SMALL.replace(defenders=1, prior={"bearing": (-2, 2), "lambda_A": 0.05})
    mean, cvar = (
        ocp.solve_swarm(
            scenario,
            ["bearing"],
            16,
            objective=objective,
            share=0.1,
            search_steps=100,
            max_iterations=50,
        )
        for objective in ("mean", "cvar")
    )
    tails = [
        risk(simulate(scenario, p.controls, p.thetas).cost, p.weights, 0.1) for p in (mean, cvar)
    ]
    assert tails[1] < tails[0]
    assert cvar.cost > mean.cost


@pytest.mark.parametrize("phase", ["race", "search", "ipopt"])
def test_ctrl_c_keeps_the_best_plan_and_resume_finishes(phase, request):
    # A shell's background jobs start with SIGINT ignored.
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, inherited))

    def interrupt(now, done, *_):
        if now == phase and done >= 2:
            signal.raise_signal(signal.SIGINT)

    with pytest.raises(ocp.Interrupted) as stop:
        ocp.solve_swarm(SMALL, ["d0"], 3, checkpoint="plan.npz", progress=interrupt, **QUICK)
    kept = load_plan("plan.npz")
    assert (kept.status, kept.finished, kept.cost) == ("interrupted", False, stop.value.plan.cost)
    with pytest.raises(ValueError, match="another scenario"):
        ocp.solve_swarm(SMALL, ["h0"], 3, checkpoint="plan.npz", resume=True, **QUICK)
    resumed = ocp.solve_swarm(SMALL, ["d0"], 3, checkpoint="plan.npz", resume=True, **QUICK)
    assert resumed.finished
    assert resumed.cost < kept.cost


def stop_at(phase, step):
    def progress(now, done, *_):
        if (now, done) == (phase, step):
            raise KeyboardInterrupt

    return progress


@pytest.mark.parametrize("step", [1, 10, 11, 23, 37])
def test_a_resumed_solve_runs_the_rest_of_the_race(step):
    settings = {"uncertain": [], "checkpoint": "plan.npz", **QUICK}
    with pytest.raises(ocp.Interrupted):
        ocp.solve_swarm(SMALL, progress=stop_at("race", step), **settings)
    seen = []
    resumed = ocp.solve_swarm(SMALL, resume=True, progress=lambda *a: seen.append(a), **settings)
    assert [done for phase, done, *_ in seen if phase == "race"] == list(range(step + 1, 38))
    whole = ocp.solve_swarm(SMALL, [], **QUICK).solver["race_scores"]
    # Only Adam's momentum is lost, so the same formations run in the same order.
    assert resumed.solver["race_scores"][:10] == whole[:10]
    assert np.log(resumed.solver["race_scores"]) == pytest.approx(np.log(whole), abs=0.7)
    assert resumed.under_way is None


@pytest.mark.parametrize(("phase", "step"), [("search", 7), ("warm-up", 3)])
def test_a_resumed_solve_goes_on_from_where_it_was(phase, step):
    scenario, settings = SMALL.replace(effort=0.01), {"nodes": 128, "checkpoint": "p.npz", **QUICK}
    with pytest.raises(ocp.Interrupted):
        ocp.solve_swarm(scenario, progress=stop_at(phase, step), **settings)
    (under_way,) = load_plan("p.npz").under_way
    with pytest.raises(ocp.Interrupted) as stop:
        ocp.solve_swarm(scenario, resume=True, progress=stop_at(phase, step + 1), **settings)
    assert 0 < abs(stop.value.plan.under_way[0] - under_way).max() < 0.2
    assert abs(load_plan("p.npz").controls - under_way).max() > 0


@pytest.mark.slow
@pytest.mark.skipif(os.name == "nt", reason="needs POSIX signals")
def test_ctrl_c_on_the_command_line():
    arguments = "-m swarm_gym solve --uncertain d0 --search-steps 100000 --out plan.npz"
    with subprocess.Popen(
        [sys.executable, *arguments.split()],
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as solver:
        while not Path("plan.npz").exists() and solver.poll() is None:
            time.sleep(0.1)
        solver.send_signal(signal.SIGINT)
        errors = solver.communicate(timeout=120)[1]
    assert solver.returncode == 130
    assert "Traceback" not in errors
    assert load_plan("plan.npz").status == "interrupted"


def test_a_plan_records_what_each_stage_gained_on_the_same_theta():
    stages = ocp.solve_swarm(SMALL, nodes=16, **QUICK).solver["stage_costs"]
    assert list(stages) == ["start", "race", "search", "ipopt"]
    assert stages["start"] > stages["race"] > stages["search"] >= stages["ipopt"]
    exact = ocp.solve_swarm(SMALL, ["d0"], 3, **QUICK)
    assert (
        exact.solver["stage_costs"]["search"] > exact.solver["stage_costs"]["ipopt"] == exact.cost
    )


def test_a_time_budget_leaves_the_plan_unfinished():
    plan = ocp.solve_swarm(SMALL, time_budget=1e-3)
    assert (plan.status, plan.finished, plan.converged) == ("time_budget", False, False)


@pytest.mark.parametrize("name", ["racing", "searching", "twin"])
def test_an_unfinished_plan_of_an_earlier_release_resumes(name):
    stopped = load_plan(shutil.copy(DATA / f"plan-1-{name}.npz", "plan.npz"))
    seen = []
    saving = {"checkpoint": "plan.npz", "resume": True, "progress": lambda *a: seen.append(a[:2])}
    resumed = ocp.solve_swarm(stopped.scenario, nodes=3, **saving, **QUICK)
    assert seen[0] == (("race", 16) if name == "racing" else ("search", 13))
    assert resumed.finished
    assert resumed.cost < stopped.cost


def test_a_table_of_controls_is_no_plan():
    Path("u.csv").write_text("0,0,0\n")
    with pytest.raises(ValueError, match="If it holds controls, use load_policy"):
        load_plan("u.csv")


def test_a_huge_limit_on_the_iterations_is_no_limit():
    start = {"initial": scripted_controls("cage", LOSING), "search_steps": 0}
    assert ocp.solve_swarm(LOSING, [], max_iterations=10**12, **start).converged


def test_solve_many_reuses_only_a_plan_for_the_same_problem():
    settings = {"uncertain": ["d0"], "nodes": 2, "search_steps": 0, "max_iterations": 0}
    (plan,) = ocp.solve_many({"a.npz": SMALL}, settings | {"initial": random_controls(SMALL)})
    (again,) = ocp.solve_many({"a.npz": SMALL}, settings | {"initial": random_controls(SMALL, 1)})
    assert again.cost == plan.cost
    for change in ({"nodes": 3}, {"objective": "cvar"}, {"uncertain": ["h0"]}, {"search_steps": 1}):
        with pytest.raises(ValueError, match="another scenario or budget"):
            ocp.solve_many({"a.npz": SMALL}, settings | change)
    with pytest.raises(ValueError, match="Did you mean 'search_steps'"):
        ocp.solve_many({"a.npz": SMALL}, {"search_step": 1})


@pytest.mark.parametrize("stop", [{"time_budget": 1e-6}, {"progress": stop_at("search", 2)}])
def test_solve_many_finishes_an_unfinished_plan(stop):
    settings = {"uncertain": [], "search_steps": 40, "max_iterations": 1000}
    with contextlib.suppress(ocp.Interrupted):
        ocp.solve_swarm(SMALL_ID, checkpoint="a.npz", **settings, **stop)
    assert load_plan("a.npz").cost > 0.018
    (plan,) = ocp.solve_many({"a.npz": SMALL_ID}, settings)
    assert plan.converged
    assert plan.cost == load_plan("a.npz").cost == pytest.approx(0.0165, abs=1e-4)


def test_an_exception_inside_the_callback_reaches_the_user(monkeypatch):
    differentiate, calls = Simulator.differentiate, []

    def failing(*arguments):
        calls.append(1)
        if len(calls) > 3:
            raise ZeroDivisionError("from the adjoint")
        return differentiate(*arguments)

    monkeypatch.setattr(Simulator, "differentiate", failing)
    with pytest.raises(ZeroDivisionError, match="from the adjoint"):
        ocp.solve_swarm(SMALL, ["d0"], 3, search_steps=0, checkpoint="plan.npz")
    assert not Path("plan.npz").exists() or not load_plan("plan.npz").finished


@pytest.mark.slow
@pytest.mark.parametrize(
    ("env_id", "name"),
    [(FLAGSHIP, "d1"), (FLAGSHIP, "h0"), (FLAGSHIP, "lambda_A"), ("SwarmDefenseBoids-v0", "r_I")],
)
def test_sensitivities_add_up_to_the_sharp_models_sweep(env_id, name):
    prior, controls = load_scenario(env_id).prior[name], scripted_controls("cage", env_id)
    values = prior.quantile((np.arange(64) + 0.5) / 64)
    slopes = ocp.sensitivity(env_id, controls, [{name: value} for value in values])[name]
    low, high = simulate(env_id, controls, [{name: prior.low}, {name: prior.high}]).cost
    assert slopes.mean() * (prior.high - prior.low) == pytest.approx(high - low, rel=0.25)


@pytest.mark.slow
def test_chaotic_episodes_do_not_swamp_the_ranking():
    ranking = rank_parameters(load_scenario(), load_plan("robust").controls, 256)
    # Wide differences of the true model put every effect between 0.001 and 0.02.
    assert all(5e-4 < row["effect"] < 0.03 for row in ranking)
    assert max(row["uncapped_effect"] for row in ranking) > 0.1


@pytest.mark.slow
def test_no_range_parameter_is_ranked_at_zero():
    scenario = load_scenario("SwarmDefenseBoids-v0")
    controls = scripted_controls("cage", scenario)
    effects = {row["name"]: row["effect"] for row in rank_parameters(scenario, controls, 32)}
    assert list(effects.values()) == sorted(effects.values(), reverse=True)
    for name, prior in scenario.prior.items():
        low, high = simulate(scenario, controls, [{name: prior.low}, {name: prior.high}]).cost
        assert effects[name] > abs(high - low) / 4 > 0, name
