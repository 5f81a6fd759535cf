import itertools
import json
from functools import partial

import casadi as ca
import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy.integrate import solve_ivp
from scipy.special import ndtr
from support.common import (
    DATA,
    ENV_IDS,
    FLAGSHIP,
    SCATTERED,
    SMALL,
    random_controls,
    scripted_controls,
)

from swarm_gym import benchmark, load_scenario, ocp, set_num_threads, simulate
from swarm_gym.ocp.planning.symbolic.engagement import episode_cost
from swarm_gym.scenario import Constants, Group, Leader, Start
from swarm_gym.scenario.models import MODELS
from swarm_gym.scenario.starts import sphere
from swarm_gym.sim.compiling import EntryPoint
from swarm_gym.sim.simulator import simulator_for
from swarm_gym.sim.threads import share_out, take_ticket

LEADER = Leader([0, 4, 6], [(6, 0, 0), (0, 3, 1), (0, 0, 2)], 2, 1, 5)
RAMPED = SMALL.replace(constants=Constants(softening=0.5, ramp=1.5), effort=0.01, leaders=[LEADER])
DETERMINISTIC = [env_id for env_id in ENV_IDS if load_scenario(env_id).coupling != "sampled"]
TURNING = {"bearing": (-1, 2)}
VARIANTS = {
    f"{model}-{coupling}": SMALL.replace(model=model, coupling=coupling)
    for model in MODELS
    for coupling in ("decoupled", "weighted")
} | {
    "leader": SMALL.replace(leaders=[LEADER]),
    "boids-leader-bearing": SMALL.replace(model="boids", leaders=[LEADER], prior=TURNING),
    "ramp-effort": RAMPED,
    "boids-ramp-effort": RAMPED.replace(model="boids", coupling="weighted"),
    "bearing": SMALL.replace(prior=TURNING),
    "scattered": SCATTERED,
    "scattered-bearing": SMALL.replace(prior={"rise_2": (0, 1), "distance_2": (4, 5), **TURNING}),
    "many-defenders": SMALL.replace(attackers=19, defenders=9, coupling="weighted"),
    "whole-tiles": SMALL.replace(attackers=36, defenders=2),
    "one-on-one": SMALL.replace(attackers=1, defenders=1),
}
each_variant = pytest.mark.parametrize("scenario", VARIANTS.values(), ids=VARIANTS)


def random_theta(scenario):
    return scenario.priors.quantiles(np.random.default_rng(1).random((1, len(scenario.prior))))


@pytest.mark.parametrize("case", json.loads((DATA / "reference.json").read_text()))
def test_matches_the_reference_episodes(case):
    scenario = load_scenario(case["env"])
    scenario = scenario.replace(coupling=case.get("coupling", scenario.coupling))
    env = gym.make(case["env"], scenario=scenario)
    env.reset(options={"theta": case["theta"]})
    controls, cost = [], 0
    for step in range(1, env.unwrapped.scenario.horizon + 1):
        state = env.unwrapped.state
        error = sphere(len(state.defender_position), 1) - state.defender_position
        controls.append((0.6 * error - 0.5 * state.defender_velocity).clip(-1, 1))
        _, reward, *_, info = env.step(controls[-1].ravel())
        cost -= reward
        state = env.unwrapped.state
        measured = {
            "hvu_survival": state.hvu_survival,
            "first_attacker_position": state.attacker_position[0],
            "first_defender_position": state.defender_position[0],
            "mean_attacker_survival": state.attacker_survival.mean(),
            "mean_defender_survival": state.defender_survival.mean(),
        }
        for name, value in case["after_step"].get(str(step), {}).items():
            assert measured[name] == pytest.approx(value, abs=1e-7)
    assert info["hvu_survival"] == pytest.approx(case["final_hvu_survival"], abs=1e-7)
    assert cost == pytest.approx(case.get("cost", 1 - case["final_hvu_survival"]), abs=1e-7)
    runs = simulate(scenario, controls, [case["theta"]])
    assert runs.survival[0] == info["hvu_survival"]
    assert runs.cost[0] == pytest.approx(cost, abs=1e-14)


@each_variant
def test_value_and_gradients_equal_the_symbolic_models(scenario):
    controls, theta = random_controls(scenario), random_theta(scenario)
    u, p = ca.MX.sym("u", controls.size), ca.MX.sym("p", theta.size)
    cost = episode_cost(scenario)(u, p)
    symbolic = ca.Function("symbolic", [u, p], [cost, ca.gradient(cost, u), ca.gradient(cost, p)])
    value, control_grad, theta_grad = (
        x.full().ravel() for x in symbolic(controls.ravel(), theta.T)
    )

    runs = simulate(scenario, controls, scenario.priors.as_dicts(theta), gradient=True)
    assert 1e-4 < value[0] < 0.9
    assert runs.cost == pytest.approx(value, abs=1e-8)
    assert runs.gradient.ravel() == pytest.approx(control_grad, abs=1e-6 * abs(control_grad).max())
    adjoint = simulator_for(scenario).differentiate(theta, controls[None], in_theta=True)
    assert runs.survival * adjoint.theta[0] == pytest.approx(theta_grad, rel=1e-5, abs=1e-8)


@each_variant
def test_smoothed_gradients_equal_differences(scenario):
    simulator = simulator_for(scenario, "float64", 0.4)
    controls, theta = random_controls(scenario)[None], random_theta(scenario)
    exact = simulator.differentiate(theta, controls, in_theta=True)
    nudge, direction = 1e-7, random_controls(scenario, 1)

    def slope(theta_grad, control_grad):
        up, down = (
            simulator.hazard(theta + h * theta_grad, controls + h * control_grad)
            for h in (nudge, -nudge)
        )
        return (up - down)[0] / (2 * nudge)

    assert slope(0, direction) == pytest.approx((exact.controls * direction).sum(), rel=1e-4)
    slopes = [slope(axis, 0) for axis in np.eye(theta.size)]
    assert slopes == pytest.approx(exact.theta[0], rel=1e-4, abs=1e-7)


@pytest.mark.parametrize("env_id", DETERMINISTIC)
def test_gradient_at_full_size_equals_differences(env_id):
    controls = 0.95 * scripted_controls("cage", env_id).astype(float)
    gradient = simulate(env_id, controls, gradient=True).gradient[0]
    nudge = 1e-9 * gradient / np.linalg.norm(gradient)
    up, down = simulate(env_id, [controls + nudge, controls - nudge], [{}, {}]).cost
    assert (up - down) / 2e-9 == pytest.approx(np.linalg.norm(gradient), rel=1e-3)


def test_costates_are_derivatives_in_the_state():
    scenario = VARIANTS["potential-weighted"]
    simulator, theta = simulator_for(scenario), random_theta(scenario)
    controls = random_controls(scenario)[None]
    costate = simulator.differentiate(theta, controls, costates=True).costates[0, 3]
    direction = np.random.default_rng(2).normal(size=costate.size) * (
        np.arange(costate.size) < costate.size - 1
    )
    states = simulator.trajectory(theta, controls)[0, 3] + 1e-7 * np.outer([1, -1], direction)
    simulator.advance(states, theta.repeat(2, 0), controls[:, 3:])
    assert (states[0, -2] - states[1, -2]) / 2e-7 == pytest.approx(costate @ direction, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("coupling", ["decoupled", "weighted"])
def test_converges_to_scipys_integrator_as_the_step_shrinks(coupling):
    # No cut-off is crossed, since a jump in the force would cost an order.
    scenario = SMALL.replace(coupling=coupling, prior={"d1": 50}, leaders=[])
    problem, theta = ocp.swarm_problem(scenario), scenario.priors.nominal
    state = problem.initial_state(theta).full().ravel()
    x, u = ca.SX.sym("x", state.size), ca.SX.sym("u", 9)
    rates = ca.Function("rates", [x, u], [problem.dynamics(x, u, theta)])
    controls = random_controls(scenario)
    for held in controls.reshape(-1, 9):
        flow = solve_ivp(
            lambda _, x, u: rates(x, u).full().ravel(),
            (0, 1),
            state,
            args=(held,),
            rtol=1e-10,
            atol=1e-12,
        )
        state = flow.y[:, -1]
    errors = [
        abs(simulate(scenario.replace(step=step), controls).survival[0] - np.exp(-state[-2]))
        for step in (1 / 40, 1 / 160, 1 / 640)
    ]
    order = 2 if coupling == "decoupled" else 1  # weights lag half a substep behind
    assert errors[1] < errors[0] / 4**order * 1.6
    assert errors[2] < errors[1] / 4**order * 1.6
    assert errors[2] < 1e-5

    row = scenario.theta_rows([{}])
    kernel_rates = simulator_for(scenario).rates(state[None], row, controls[:1])[0]
    assert kernel_rates == pytest.approx(rates(state, controls[0].ravel()).full().ravel(), abs=1e-4)


@pytest.mark.parametrize(("precision", "tolerance"), [("float64", 5e-10), ("float32", 3e-6)])
def test_the_fast_normal_tail_is_accurate(precision, tolerance):
    scenario = SMALL.replace(
        attackers=1,
        defenders=1,
        horizon=1,
        constants=SMALL.constants.__class__(K1=0),
        attacker_start=Start(positions=[(1, 0, 0)]),
        defender_start=Start(positions=[(99, 0, 0)]),
    )
    z = np.linspace(1e-3, 10, 2000)
    thetas = scenario.theta_rows([{"lambda_A": 1, "sigma_A": 1 / point} for point in z])
    hazard = simulator_for(scenario, precision).hazard(thetas, np.zeros((1, 1, 1, 3)))
    assert abs(hazard - ndtr(-z)).max() < tolerance
    assert (np.diff(hazard) <= 0).all()  # or a solver would find a false minimum in the tail


def test_skipping_blocks_changes_nothing():
    groups = Start(tuple(Group((9 * np.cos(a), 9 * np.sin(a), 0), 1.5) for a in range(6)))
    ordered = SMALL.replace(attackers=300, step=0.05, horizon=10, attacker_start=groups)
    shuffled = np.random.default_rng(0).permutation(groups.place("attackers", 300))
    mixed = ordered.replace(attacker_start=Start(positions=shuffled))
    a, b = (simulate(s, random_controls(s), gradient=True) for s in (ordered, mixed))
    assert a.cost == pytest.approx(b.cost, rel=1e-8)
    assert a.gradient == pytest.approx(b.gradient, rel=1e-5, abs=1e-10)


@pytest.mark.parametrize("env_id", DETERMINISTIC)
def test_every_parameter_changes_the_outcome(env_id):
    controls = scripted_controls("cage", env_id)
    for name, prior in load_scenario(env_id).priors.items():
        if (env_id, name) == ("SwarmDefenseSmall-v0", "d1"):
            continue  # its one small group stays inside even the shortest cut-off
        low, high = simulate(env_id, controls, [{name: prior.low}, {name: prior.high - 0.01}]).cost
        assert abs(high - low) > 1e-6, name


def test_a_leader_draws_the_swarm():
    bait = SMALL.replace(leaders=[Leader([0], [(12, 12, 0)], 60, 1, 30)])
    still = np.zeros(SMALL.control_shape)
    assert simulate(bait, still).cost[0] < simulate(SMALL, still).cost[0] / 10


def test_sampled_agents_die_at_the_stated_rate_and_then_do_no_harm():
    duel = SMALL.replace(
        attackers=1,
        defenders=1,
        constants=SMALL.constants.__class__(K1=0, lambda_D=0.4),
        attacker_start=Start(positions=[(1, 0, 0)]),
        defender_start=Start(positions=[(1, 0, 0)]),
        prior={"lambda_A": 0.2},
        coupling="sampled",
    )
    simulator, thetas = simulator_for(duel), duel.theta_rows([{}] * 20_000)
    states = simulator.start(thetas)
    luck = simulator.draw_luck([np.random.default_rng(0)] * len(thetas))
    simulator.advance(states, thetas, np.zeros((1, 4, 1, 3)), luck)
    halfway = simulator.view(states.copy())
    assert set(halfway.attacker_survival.ravel()) == {0, 1}
    # Hit rates are 0.2 and 0.1; the attacker dies if it is hit first.
    assert halfway.attacker_survival.mean() == pytest.approx(
        1 - 2 / 3 * (1 - np.exp(-1.2)), abs=0.012
    )
    simulator.advance(states, thetas, np.zeros((1, 4, 1, 3)), luck)
    dead = halfway.attacker_survival[:, 0] == 0
    assert (states[dead, -2] == halfway.hazard[dead]).all()
    assert (states[~dead, -2] > halfway.hazard[~dead]).mean() > 0.95


def test_float32_agrees_with_float64_in_the_mean():
    scenario, controls = load_scenario(), scripted_controls("cage")[None]
    thetas = scenario.priors.quantiles(np.random.default_rng(0).random((128, 7)))
    double, single = (
        simulator_for(scenario, p).hazard(thetas, controls) for p in ("float64", "float32")
    )
    assert 0 < abs(double.mean() - single.mean()) < double.std() / np.sqrt(128) / 10


@pytest.mark.parametrize("precision", ["float64", "float32"])
@pytest.mark.parametrize("model", MODELS)
def test_extreme_but_valid_theta_stays_finite(model, precision):
    scenario = SMALL.replace(model=model)
    # Stronger forces are refused, since they would need too many substeps.
    most = {k: 10.0 for k, each in MODELS[model].parameters.items() if not each.is_cutoff}
    thetas = np.array(list(itertools.product(*((1e-6, most.get(k, 1e6)) for k in scenario.prior))))
    states = simulator_for(scenario, precision).trajectory(thetas, random_controls(scenario)[None])
    assert np.isfinite(states).all()


def test_a_stiff_theta_scores_what_a_fine_step_gives():
    scenario, thetas = load_scenario(), [{"alpha": 5}, {}, {"alpha": 20}]
    costs = benchmark.episode_costs("cage", scenario, thetas)
    fine = simulate(scenario.replace(step=1 / 800), scripted_controls("cage"), thetas[::2]).cost
    assert costs[::2] == pytest.approx(fine, rel=3e-3)
    assert costs[1] == benchmark.episode_costs("cage", scenario, [{}])[0]


def test_results_ignore_the_thread_count():
    thetas, runs = [{"d0": d0} for d0 in np.linspace(0.5, 1.5, 9)], []
    for threads in (1, 4):
        set_num_threads(threads)
        runs.append(simulate(FLAGSHIP, scripted_controls("cage"), thetas, gradient=True))
    assert (runs[0].survival == runs[1].survival).all()
    assert (runs[0].gradient == runs[1].gradient).all()


def count_visits(visits, tickets):
    row = take_ticket(tickets)
    while row >= 0:
        visits[tickets[1], row] += 1
        row = take_ticket(tickets)


@pytest.mark.parametrize(("rows", "threads"), [(1, 1), (7, 3), (2, 5), (100_000, 4)])
def test_threads_take_every_row_once(rows, threads):
    set_num_threads(threads)
    visits = np.zeros((threads, 2 * rows), int)
    share_out(partial(EntryPoint(count_visits, "visits"), visits), 2 * np.arange(rows), threads)
    assert visits.sum(0).tolist() == [1, 0] * rows


@pytest.mark.parametrize("count", [1, 3])
def test_the_kernel_is_never_given_memory_that_it_would_misread(count):
    simulator, thetas = simulator_for(SMALL), SMALL.theta_rows([{}] * count)
    controls, start = random_controls(SMALL)[None].astype(np.float32), simulator.start(thetas)
    frozen = start.copy()
    frozen.flags.writeable = False
    for states in (start.astype(np.float32), start.repeat(2, 1)[:, ::2], frozen):
        with pytest.raises(TypeError, match="C-ordered"):
            simulator.advance(states, thetas, controls)
    expected = simulator.hazard(thetas, controls.astype(float))
    assert (
        simulator.hazard(np.asfortranarray(thetas), np.asfortranarray(controls)) == expected
    ).all()


@pytest.mark.parametrize("model", MODELS)
def test_float32_gradients_agree_when_defenders_span_blocks(model):
    scenario = SMALL.replace(
        model=model, attackers=38, defenders=18, horizon=4, coupling="weighted"
    )
    inputs = random_theta(scenario), random_controls(scenario)[None]
    double, single = (
        simulator_for(scenario, precision, 0.4).differentiate(*inputs).controls
        for precision in ("float64", "float32")
    )
    assert single == pytest.approx(double, abs=1e-3 * abs(double).max())


def test_controls_beyond_the_bounds_are_clipped_and_have_no_gradient():
    controls = 4 * random_controls(SMALL)
    runs = simulate(SMALL, controls, gradient=True)
    assert runs.cost == simulate(SMALL, controls.clip(-1, 1)).cost
    assert not runs.gradient[0, abs(controls) > 1].any()
    assert runs.gradient[0, abs(controls) < 1].any()


@pytest.mark.parametrize(
    ("controls", "thetas", "cause"),
    [
        (np.zeros((8, 9)), [{}], r"shape \(steps, 3, 3\)"),
        (np.full((8, 3, 3), np.nan), [{}], "NaN"),
        (np.zeros((8, 3, 3)), [], "empty"),
        (np.zeros((8, 3, 3)), "d0", "must be a list"),
        (np.zeros((8, 3, 3)), [{"alhpa": 1}], "Did you mean 'alpha'"),
        (np.zeros((8, 3, 3)), [{"h0": -1}], "h0 must be positive"),
    ],
)
def test_bad_input_names_its_cause(controls, thetas, cause):
    with pytest.raises(ValueError, match=cause):
        simulate(SMALL, controls, thetas)


@pytest.mark.slow
@pytest.mark.parametrize("env_id", DETERMINISTIC)
def test_every_corner_stays_finite_and_survival_never_rises(env_id):
    scenario = load_scenario(env_id)
    corners = np.array(list(itertools.product((0, 1), repeat=len(scenario.prior))))
    thetas, cage = scenario.priors.quantiles(corners), scripted_controls("cage", env_id)
    simulator = simulator_for(scenario)

    @settings(
        max_examples=2 if len(corners) > 256 else 4, derandomize=True, deadline=None, database=None
    )
    @given(
        arrays(float, cage.shape, elements=st.floats(-1, 1)), st.floats(0, 1), st.integers(0, 99)
    )
    def holds(drawn, noise, seed):
        # Each corner gets its own controls, from a fight in formation to pure noise.
        random = np.random.default_rng(seed)
        jitter = drawn + (noise + 1) * random.uniform(-1, 1, (len(corners), *cage.shape))
        controls = (cage + random.random((len(corners), 1, 1, 1)) ** 3 * jitter).clip(-1, 1)
        states = simulator.view(simulator.trajectory(thetas, controls))
        assert abs(states.vector[..., :-2]).max() < simulator.world.observation_bound
        for survival in (states.attacker_survival, states.defender_survival, states.hvu_survival):
            assert (np.diff(survival, axis=1) <= 0).all()
            assert survival.min() >= 0

    holds()
