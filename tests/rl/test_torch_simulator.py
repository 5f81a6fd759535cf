import copy
import re

import gymnasium as gym
import numpy as np
import pytest
import torch
from support.common import FLAGSHIP, ROOT, SMALL, random_controls
from torch.autograd import gradcheck

from swarm_gym import load_policy, load_scenario, simulate
from swarm_gym.policies.rollout import episode_costs
from swarm_gym.rl import TorchSimulator
from swarm_gym.scenario import Constants, Group, Leader, Start
from swarm_gym.scenario.theta_sets import theta_set
from swarm_gym.sim.kernels.features import feature_count, features_of
from swarm_gym.sim.state import Observation

# Every part of the physics that can be switched on.
FULL = SMALL.replace(
    coupling="weighted",
    effort=0.1,
    constants=Constants(softening=0.5, ramp=1),
    leaders=[Leader([0, 4, 6], [(6, 0, 0), (0, 3, 1), (0, 0, 2)], 2, 1, 5)],
    prior={"bearing": (-1, 1)},
)
CASES = pytest.mark.parametrize(
    "scenario", [SMALL, FULL, FULL.replace(model="boids")], ids=["plain", "full", "boids"]
)
ENTRIES = pytest.mark.parametrize("hvu", ["survival", "hazard"])
ZEROS = torch.zeros(2, 3, 3)


def draw(physics, count=2):
    return physics.draw_thetas(count, torch.Generator().manual_seed(0))


def plans(scenario, count=2, scale=1):
    return torch.tensor(scale * np.stack([random_controls(scenario, n) for n in range(count)]))


def midway(physics, thetas, steps=2):
    controls = plans(physics.scenario, len(thetas))[:, :steps]
    return physics.run(physics.start(thetas), controls, thetas)


def leaves(*tensors):
    return [tensor.clone().requires_grad_() for tensor in tensors]


@CASES
@ENTRIES
@pytest.mark.parametrize("action", ["acceleration", "waypoint"])
def test_it_follows_the_env_step_for_step(scenario, hvu, action):
    env = gym.make(FLAGSHIP, scenario=scenario, action=action)
    physics = TorchSimulator(scenario, hvu=hvu)
    observation, info = env.reset(seed=1)
    theta = info["theta"]
    state, effort, cost = physics.start(theta), 0, 0
    # The env's PD law reads the float32 observation.
    tolerance = 1e-13 if action == "acceleration" else 1e-4
    for command in plans(scenario, 1, scale=3).flatten(2).unbind(1):
        np.testing.assert_allclose(physics.observe(state)[0], observation, 1e-7, tolerance)
        controls = command if action == "acceleration" else physics.track(state, command)
        state, effort = physics.step(state, controls, theta), effort + physics.effort(controls)
        observation, reward, *_ = env.step(command[0].numpy())
        cost -= reward
        ours, theirs = physics.view(state), env.unwrapped.state
        parts = ("position", "velocity", "survival")
        names = [f"{side}_{part}" for side in ("attacker", "defender") for part in parts]
        for name in [*names, "hvu_survival", "hazard", "time"]:
            np.testing.assert_allclose(getattr(ours, name)[0], getattr(theirs, name), 0, tolerance)
        assert (ours.hvu_loss + effort).item() == pytest.approx(cost, abs=tolerance)


@CASES
@ENTRIES
def test_a_step_passes_gradcheck(scenario, hvu):
    physics = TorchSimulator(scenario, hvu=hvu)
    thetas = draw(physics, 1)
    state, controls = midway(physics, thetas, 1), plans(scenario, 1, scale=3)[:, 0]
    assert (controls.abs() > 1).any()
    assert gradcheck(physics.step, leaves(state, controls, thetas), atol=1e-7, rtol=1e-5)


def test_a_closed_loop_from_the_start_passes_gradcheck():
    physics = TorchSimulator(FULL)

    def cost(weights, thetas):
        state, effort = physics.start(thetas), 0
        for _ in range(4):
            features = physics.observe(state, "features")
            controls = physics.track(state, (features @ mixing * weights).tanh() / 4)
            state, effort = physics.step(state, controls, thetas), effort + physics.effort(controls)
        return physics.view(state).hvu_loss + effort

    mixing = torch.tensor(np.random.default_rng(0).normal(0, 0.1, (feature_count(3), 9)))
    inputs = leaves(torch.ones(9).double(), draw(physics))
    assert gradcheck(cost, inputs, eps=3e-5, atol=1e-8, rtol=1e-5)


@CASES
@ENTRIES
def test_the_open_loop_gradient_is_simulates(scenario, hvu):
    physics = TorchSimulator(scenario, hvu=hvu)
    thetas, controls = draw(physics), plans(scenario, scale=3)
    controls[:, 1] = controls[:, 1].sign()  # a control on its bound keeps its gradient
    runs = simulate(scenario, controls.numpy(), scenario.priors.as_dicts(thetas.numpy()), True)
    controls.requires_grad_()
    stepped = physics.start(thetas)
    for control in controls.unbind(1):
        stepped = physics.step(stepped, control, thetas)
    for state in (stepped, physics.run(physics.start(thetas), controls, thetas)):
        cost = physics.view(state).hvu_loss + physics.effort(controls)
        np.testing.assert_allclose(cost.detach(), runs.cost, rtol=1e-12)
        (gradient,) = torch.autograd.grad(cost.sum(), controls)
        np.testing.assert_allclose(gradient, runs.gradient, rtol=1e-9, atol=1e-13)


LETHAL = SMALL.replace(
    coupling="sampled", prior={"lambda_A": 2.0, "lambda_D": 40.0}
).with_uncertain([])


@pytest.mark.parametrize("hits", [1, 2])
def test_under_sampled_coupling_the_mean_cost_is_the_envs(hits):
    scenario = LETHAL.replace(constants=Constants(attacker_hits=hits, defender_hits=hits))
    physics, thetas, plan = TorchSimulator(scenario), [{}] * 4096, random_controls(scenario)
    assert physics.scenario == scenario
    generator, rows = torch.Generator().manual_seed(0), physics.thetas(thetas)
    stepped = physics.start(rows)
    for controls in plan:
        stepped = physics.step(stepped, controls[None].repeat(len(rows), 0), rows, generator)
    true = simulate(scenario, plan, thetas, seed=0).cost
    error = true.std() * (2 / len(true)) ** 0.5
    for state in (stepped, physics.run(physics.start(rows), plan, rows, generator)):
        seen = physics.view(state)
        assert set(seen.defender_survival.flatten().tolist()) == {0, 1}
        assert seen.hvu_loss.mean().item() == pytest.approx(true.mean(), abs=3 * error)
    weighted = simulate(scenario.replace(coupling="weighted"), plan, [{}]).cost.item()
    assert abs(weighted - true.mean()) > 4 * error


def test_sampled_draws_follow_the_seed_and_keep_the_mean_derivative():
    # Defenders that cannot fire leave the attackers whole, so the mean is exactly the weighted one.
    alone = LETHAL.replace(defenders=1, prior={"lambda_A": 0.2, "lambda_D": 0, "alpha_h": 0})

    def survival_and_slope(scenario, episodes):
        physics, rate = TorchSimulator(scenario), torch.tensor(0.2, requires_grad=True)
        thetas = physics.thetas({"lambda_A": rate.expand(episodes)})
        final = physics.run(physics.start(thetas), torch.zeros(8, 1, 3), thetas)
        survival = physics.view(final).defender_survival.mean()
        return survival.item(), torch.autograd.grad(survival, rate)[0].item()

    torch.manual_seed(0)
    sampled = survival_and_slope(alone, 4096)
    assert 0.2 < sampled[0] < 0.8
    assert sampled == pytest.approx(survival_and_slope(alone.replace(coupling="weighted"), 1), 0.05)
    torch.manual_seed(0)
    assert survival_and_slope(alone, 4096) == sampled != survival_and_slope(alone, 4096)
    physics = TorchSimulator(LETHAL)
    with pytest.raises(ValueError, match="must be 0 or 1"):
        physics.step(changed(physics.start([{}, {}]), -3, 0.5), ZEROS, {})


def test_episodes_at_different_times_step_as_they_do_alone():
    physics = TorchSimulator(FULL)
    theta = draw(physics, 1)
    (states,) = leaves(torch.cat([midway(physics, theta, steps) for steps in (1, 5)]))
    together = physics.step(states, ZEROS, theta)
    alone = torch.cat([physics.step(state[None], ZEROS[:1], theta) for state in states])
    assert torch.equal(together, alone)
    assert torch.equal(*(torch.autograd.grad(each.sum(), states)[0] for each in (together, alone)))


@pytest.mark.parametrize(("precision", "tolerance"), [("float64", 1e-12), ("float32", 1e-3)])
def test_the_hazard_keeps_the_digits_of_a_tiny_cost(precision, tolerance):
    physics, theta = TorchSimulator(SMALL, precision=precision, hvu="hazard"), {"lambda_A": 1e-20}
    (controls,) = leaves(plans(SMALL)[0, :3])
    runs = simulate(SMALL.replace(horizon=3), controls.detach().numpy(), [theta], gradient=True)
    loss = physics.view(physics.run(physics.start(theta), controls, theta)).hvu_loss
    assert loss.dtype == getattr(torch, precision)
    assert 0 < runs.cost[0] < 1e-20
    assert loss.item() == pytest.approx(runs.cost[0], rel=tolerance, abs=0)
    loss.log().backward()
    expected = runs.gradient[0] / runs.cost[0]
    np.testing.assert_allclose(controls.grad, expected, atol=tolerance * abs(expected).max())


def test_smoothing_is_a_wider_ramp():
    smooth, ramped, sharp = (
        midway(physics, draw(physics))
        for physics in (
            TorchSimulator(SMALL, smoothing=0.3),
            TorchSimulator(SMALL.replace(constants=Constants(ramp=0.3))),
            TorchSimulator(SMALL),
        )
    )
    assert torch.equal(smooth, ramped)
    assert not torch.equal(smooth, sharp)


@pytest.mark.parametrize("scenario", [FULL, FLAGSHIP, SMALL.replace(attackers=2, defenders=1)])
@pytest.mark.parametrize("precision", ["float64", "float32"])
def test_the_features_are_the_envs(scenario, precision):
    scenario = load_scenario(scenario)
    env = gym.make(FLAGSHIP, scenario=scenario)
    shown = [env.reset(seed=0)[0]]
    shown += [env.step(control.ravel())[0] for control in random_controls(scenario)]
    seen = Observation(np.stack([*shown, shown[2]]), scenario.attackers, scenario.defenders)
    seen.attacker_survival[-1] = seen.defender_position[-1] = 0  # where roots have no slope
    physics = TorchSimulator(scenario, precision=precision)
    (states,) = leaves(torch.tensor(seen.vector, dtype=physics.dtype))
    features = physics.observe(states[None], "features")[0]
    # The env works in float32.
    np.testing.assert_allclose(features.detach(), features_of(seen, scenario.horizon), atol=3e-4)
    features.sum().backward()
    assert states.grad.isfinite().all()


def test_the_features_pass_gradcheck():
    physics = TorchSimulator(FULL, hvu="hazard")
    state = leaves(midway(physics, draw(physics, 1), 4))
    assert gradcheck(lambda state: physics.observe(state, "features"), state, eps=1e-7)


def test_every_form_of_theta_means_the_same():
    physics = TorchSimulator(SMALL)
    rows = SMALL.theta_rows([{"h0": 2.5, "d0": 0.75}, {"h0": 3.5, "d0": 0.75}])
    h0 = torch.tensor([2.5, 3.5], requires_grad=True)
    tracked = [{"h0": h0, "d0": 0.75}, [{"h0": value, "d0": 0.75} for value in h0]]
    plain = [rows, rows.tolist(), torch.tensor(rows), SMALL.priors.as_dicts(rows)]
    for form in tracked + plain:
        np.testing.assert_array_equal(physics.thetas(form).detach(), rows)
    (tensor,) = leaves(torch.tensor(rows))
    midway(physics, tensor).sum().backward()
    for form in tracked:
        (slope,) = torch.autograd.grad(midway(physics, form).sum(), h0)
        torch.testing.assert_close(slope, tensor.grad[:, list(SMALL.prior).index("h0")].float())


def test_one_theta_serves_a_batch_and_sums_its_gradient():
    physics = TorchSimulator(SMALL)
    state, (theta,) = midway(physics, draw(physics)), leaves(draw(physics)[0])
    one, each = (physics.step(state, ZEROS, form).sum() for form in (theta, theta.repeat(2, 1)))
    assert torch.equal(torch.autograd.grad(one, theta)[0], torch.autograd.grad(each, theta)[0])


def test_a_stiff_theta_gets_its_substeps_in_the_env_and_in_torch():
    thetas, controls = [{"alpha": 500}, {}], plans(SMALL)
    substeps = SMALL.substeps_for(SMALL.priors.nominal | thetas[0])
    assert substeps > SMALL.substeps
    scenarios = SMALL.replace(step=1 / substeps), SMALL
    exact = [
        simulate(scenario, plan.numpy(), [theta], gradient=True)
        for scenario, plan, theta in zip(scenarios, controls, thetas, strict=True)
    ]
    expected = pytest.approx([runs.cost[0] for runs in exact], rel=1e-9)

    envs = gym.make_vec(FLAGSHIP, 2, scenario=SMALL)
    envs.reset(options={"theta": SMALL.theta_rows(thetas)})
    assert -sum(envs.step(action.numpy())[1] for action in controls.unbind(1)) == expected
    physics = TorchSimulator(SMALL)
    state = physics.start(thetas)
    for action in controls.requires_grad_().unbind(1):
        state = physics.step(state, action, thetas)
    physics.view(state).hvu_loss.sum().backward()
    assert physics.view(state).hvu_loss.tolist() == expected
    np.testing.assert_allclose(controls.grad, [runs.gradient[0] for runs in exact], 1e-6, 1e-12)


def changed(state, column, value):
    state = state.clone()
    state[1, column] = value
    return state


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p, s: p.step(s.numpy(), ZEROS, {}), "state must be a tensor"),
        (lambda p, s: p.step(s.float(), ZEROS, {}), "torch.float64, not torch.float32"),
        (lambda p, s: p.step(s.to("meta"), ZEROS, {}), "on the CPU"),
        (lambda p, s: p.step(s[0], ZEROS, {}), r"\(episodes, 100\), got \(100,\)"),
        (lambda p, s: p.step(s[:0], ZEROS[:0], {}), r"got \(0, 100\)"),
        (lambda p, s: p.view(s[:, 1:]), r"got \(2, 99\)"),
        (lambda p, s: p.step(changed(s, 0, np.nan), ZEROS, {}), "state must be finite"),
        (lambda p, s: p.step(changed(s, 0, 1e300), ZEROS, {}), "step overflows"),
        (lambda p, s: p.step(changed(s, -1, 8), ZEROS, {}), "8 to 9, past the horizon of 8"),
        (lambda p, s: p.step(changed(s, -1, -1), ZEROS, {}), "whole number from 0"),
        (lambda p, s: p.step(changed(s, -1, 0.5), ZEROS, {}), "whole number from 0"),
        (lambda p, s: p.step(changed(s, -2, 2), ZEROS, {}), "hvu_survival must lie in"),
        (lambda p, s: p.step(changed(s, -3, -1), ZEROS, {}), "defender_survival must lie in"),
        (lambda p, s: p.step(s, ZEROS[0], {}), r"\(2, 3, 3\) or \(2, 9\), got \(3, 3\)"),
        (lambda p, s: p.step(s, ZEROS / 0, {}), "controls must be finite"),
        (lambda p, s: p.step(s, ZEROS > 0, {}), "controls must hold real numbers"),
        (lambda p, s: p.step(s, ZEROS, [{}] * 3), "2 states, but 3 θ"),
        (lambda p, s: p.run(s, torch.zeros(9, 3, 3), {}), "0 to 9, past the horizon"),
        (lambda p, s: p.run(s, torch.zeros(3, 2, 3, 3), {}), r"\(2, steps, 3, 3\)"),
        (lambda p, s: p.run(s, torch.zeros(0, 3, 3), {}), r"got \(0, 3, 3\)"),
        (lambda p, s: p.track(s, ZEROS / 0), "waypoints must be finite"),
        (lambda p, s: p.effort(ZEROS[0]), r"got \(3, 3\)"),
        (lambda p, s: p.observe(s, "feature"), "Did you mean 'features'"),
        (lambda p, s: p.start([]), "thetas is empty"),
        (lambda p, s: p.start(np.ones((2, 3))), r"\(episodes, 7\) with the columns alpha, d0"),
        (lambda p, s: p.start(-torch.ones(2, 7)), "alpha must be at least 0"),
        (lambda p, s: p.start(torch.full((2, 7), np.nan)), "thetas must be finite"),
        (lambda p, s: p.start({"ho": 1}), "Did you mean 'h0'"),
        (lambda p, s: p.start({"h0": [2, 3], "d0": [1, 1, 1]}), "one for each episode"),
        (lambda p, s: p.draw_thetas(0), "episodes must be at least 1"),
        (lambda p, s: TorchSimulator(SMALL, precision="half"), "Unknown precision"),
        (lambda p, s: TorchSimulator(SMALL, smoothing=-1), "smoothing must be at least 0"),
        (lambda p, s: TorchSimulator(SMALL, hvu="loss"), "Unknown hvu"),
    ],
)
def test_bad_input_is_named(call, message):
    physics = TorchSimulator(SMALL)
    with pytest.raises(ValueError, match=message):
        call(physics, physics.start([{}, {}]))


def test_a_second_derivative_is_refused_even_beside_terms_that_have_one():
    physics, (controls,) = TorchSimulator(FULL), leaves(ZEROS)
    state = physics.step(physics.start([{}, {}]), controls, {})
    with pytest.raises(RuntimeError, match="first derivatives only"):
        torch.autograd.grad(state.sum() + controls.square().sum(), controls, create_graph=True)


def test_a_gradient_that_is_not_finite_is_refused_unless_allowed():
    def gradient(scale, **keywords):
        physics, (controls,) = TorchSimulator(SMALL, precision="float32", **keywords), leaves(ZEROS)
        state = physics.step(midway(physics, [{}, {}]), controls, {})
        state.backward(torch.tensor([[1], [scale]]).expand(state.shape))
        return controls.grad

    with pytest.raises(ValueError, match="Look in the loss"):
        gradient(np.nan)
    with pytest.raises(ValueError, match="gradient overflows"):
        gradient(3e38)
    assert gradient(3e38, allow_overflow=True).isfinite().flatten(1).all(1).tolist() == [1, 0]


def test_attackers_at_one_point_step_but_have_no_gradient():
    point = Start((Group((5, 0, 1), 0),))
    physics = TorchSimulator(SMALL.replace(coupling="weighted", attacker_start=point))
    state = physics.step(physics.start([{}, {}]), ZEROS, {})
    with pytest.raises(ValueError, match="very same point"):
        physics.step(state, *leaves(ZEROS), {})


def test_a_copy_steps_alike():
    physics = TorchSimulator(FULL, precision="float32", smoothing=2, hvu="hazard")
    assert torch.equal(*(midway(each, draw(each)) for each in (physics, copy.deepcopy(physics))))


@pytest.mark.slow
def test_the_documented_training_lowers_the_cost_in_the_env():
    page = (ROOT / "docs" / "training.md").read_text("utf-8").split("## Through the simulator")[1]
    training = re.search(r"```python\n(.*?)```", page, re.DOTALL)[1]
    env = gym.make("SwarmDefenseSmall-v0")
    scenario = env.unwrapped.scenario
    thetas = theta_set(scenario, "test", 128)

    def cost_after(source):
        names = {}
        exec(source, names)
        total = 0
        for theta in scenario.priors.as_dicts(thetas):
            observation, _ = env.reset(options={"theta": theta})
            for _ in range(scenario.horizon):
                action = names["act"](torch.from_numpy(observation)).detach().numpy()
                observation, reward, *_ = env.step(action)
                total -= reward
        return total / len(thetas)

    untrained, trained = cost_after(training.split("\nfor ")[0]), cost_after(training)
    robust = episode_costs(load_policy("robust", scenario), scenario, thetas).mean()
    assert trained < 0.1 * untrained
    assert trained < 1.3 * robust
