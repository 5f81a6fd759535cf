"""The softened costates, the luck of `sampled` coupling, and the descent that follows them."""

import dataclasses

import numpy as np
import pytest
import torch
from support.common import DATA, FLAGSHIP, SMALL, random_controls, run_python, scripted_controls
from support.custom_models import POTENTIAL

from swarm_gym import benchmark, load_scenario, rl, simulate
from swarm_gym.gradients.batch import Batch
from swarm_gym.gradients.descent import Descent, Search
from swarm_gym.gradients.sampler import ImportanceSampler
from swarm_gym.ocp.planning.fresh_tests import fresh_batch, margin_of_mean
from swarm_gym.scenario.theta_sets import theta_set
from swarm_gym.sim.physics.workspace import BackwardModel
from swarm_gym.sim.simulator import simulator_for
from swarm_gym.sim.softening import COSTATE_CAP, RAMP, SOFTENING, softened_simulator

SAMPLED = SMALL.replace(coupling="sampled", prior={"lambda_A": (0.5, 1)})
CHAOTIC_CONTROLS = np.load(DATA / "improvable-controls.npy")


def softened(scenario):
    constants = dataclasses.replace(scenario.constants, softening=SOFTENING, ramp=RAMP)
    return scenario.replace(constants=constants)


@pytest.mark.slow
def test_the_layer_needs_neither_casadi_nor_torch():
    imports = "import sys, swarm_gym.gradients.descent, swarm_gym.gradients.sampler"
    run_python("-c", f"{imports}; assert not {{'casadi', 'torch'}} & sys.modules.keys()")


@pytest.mark.slow
@pytest.mark.parametrize("scenario", [SMALL, SMALL.replace(model="boids"), SAMPLED])
def test_the_episodes_are_the_true_models(scenario):
    thetas, controls = theta_set(scenario, "validation", 8), random_controls(scenario)
    batch = Batch(softened_simulator(scenario), thetas, np.ones(8) / 8, np.random.default_rng(0))
    true = simulator_for(scenario, "float32").hazard(thetas, controls[None], batch.luck.copy())
    assert batch.derivatives(controls).hazard == pytest.approx(true, rel=1e-4)
    assert np.array_equal(batch.hazard(controls), true)


def test_a_model_that_is_soft_already_keeps_its_exact_gradient():
    scenario = softened(SMALL)
    thetas, controls = theta_set(scenario, "validation", 4), random_controls(scenario)[None]
    ours = softened_simulator(scenario, "float64", every_step=True).differentiate(thetas, controls)
    exact = simulator_for(scenario).differentiate(thetas, controls)
    assert ours.controls == pytest.approx(exact.controls, rel=1e-12)


def test_a_short_step_back_is_the_softened_models():
    """Over one tiny substep both models pass through the same states."""
    scenario = SMALL.replace(step=1e-3)
    thetas, controls = scenario.theta_rows([{}]), random_controls(scenario)[None]
    states = simulator_for(scenario).trajectory(thetas, controls)[:, 4]
    final = np.random.default_rng(0).normal(size=states.shape)
    final[:, -1] = 0

    def change(scenario, **backward):
        simulator = simulator_for.__wrapped__(scenario, **backward)
        simulator.world = dataclasses.replace(simulator.world, substeps=1)
        simulator._backward_world = simulator.backward.applied_to(simulator.world)
        return simulator.pull_back(states, thetas, controls[:, :1], final, False).states - final

    ours = change(scenario, backward=BackwardModel(SOFTENING, RAMP))
    wanted, sharp = change(softened(scenario)), change(scenario)
    assert np.linalg.norm(ours - wanted) < 0.01 * np.linalg.norm(sharp - wanted)


def test_chaotic_episodes_keep_costates_of_a_usable_size():
    scenario = load_scenario()
    thetas, controls = theta_set(scenario, "validation", 32), CHAOTIC_CONTROLS[None]

    def sizes(simulator):
        runs = simulator.differentiate(thetas, controls, costates=True)
        opening = simulator.view(runs.costates[:, 0])
        positions = np.hstack([opening.attacker_position, opening.defender_position])
        return np.linalg.norm(positions, axis=(1, 2)) / runs.hazard

    assert sizes(simulator_for(scenario)).max() > 100 * COSTATE_CAP
    capped = sizes(softened_simulator(scenario))
    assert 1 < capped.min() < capped.max() < 1.001 * COSTATE_CAP


@pytest.mark.slow
def test_torch_runs_the_true_model_forward_and_gives_the_same_costates_back():
    thetas = benchmark.theta_set(FLAGSHIP, "validation", 16)

    def run(**options):
        physics = rl.TorchSimulator(FLAGSHIP, hvu="hazard", **options)
        controls, state = torch.tensor(CHAOTIC_CONTROLS, requires_grad=True), physics.start(thetas)
        for held in controls:
            state = physics.step(state, held.expand(len(state), -1, -1), thetas)
        physics.view(state).hazard.sum().backward()
        return state.detach(), controls.grad.numpy().ravel()

    (state, ours), (true_state, exact) = run(backward_softening=SOFTENING), run()
    simulator = softened_simulator(load_scenario(), "float64")
    runs = simulator.differentiate(simulator.scenario.theta_rows(thetas), CHAOTIC_CONTROLS[None])
    assert torch.equal(state, true_state)
    assert np.corrcoef(ours, runs.controls.sum(0).ravel())[0, 1] > 0.95
    assert np.linalg.norm(exact) > 10 * np.linalg.norm(ours)
    with pytest.raises(ValueError, match="backward_softening"):
        rl.TorchSimulator(backward_softening=-1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "scenario",
    [SMALL, SMALL.replace(model="boids"), SMALL.replace(model=POTENTIAL), SAMPLED],
    ids=["potential", "boids", "own model", "sampled"],
)
def test_the_descent_lowers_the_cost_on_other_theta(scenario):
    random, cage = np.random.default_rng(0), scripted_controls("cage", scenario)
    search = Search(Descent(scenario, cage, random), ImportanceSampler(scenario.priors, random), 8)
    for step in range(60):
        search.step(step / 60)
    thetas = benchmark.theta_set(scenario, "validation", 256)
    before, after = (simulate(scenario, u, thetas).cost.mean() for u in (cage, search.controls))
    assert after < 0.7 * before


def test_luck_repeats_each_theta_and_stays_the_same_for_every_plan():
    thetas, controls = SAMPLED.theta_rows([{}, {"h0": 2}]), random_controls(SAMPLED)
    random = np.random.default_rng(0)
    batch = Batch(simulator_for(SAMPLED), thetas, np.array([0.25, 0.75]), random, episodes=64)
    assert (len(batch), batch.weights[:32].sum()) == (64, pytest.approx(0.25))
    assert len(set(batch.losses(controls)[:32])) > 16
    assert batch.cost(controls) == batch.cost(controls)


@pytest.mark.slow
def test_a_fresh_batch_is_unbiased_and_its_intervals_hold():
    simulator, cage = simulator_for(SMALL), scripted_controls("cage", SMALL)
    truth = simulate(SMALL, cage, benchmark.theta_set(SMALL, "validation", 20_000)).cost.mean()
    batches = [
        fresh_batch(simulator, simulator.scenario.priors, cage, 100, np.random.default_rng(seed))
        for seed in range(40)
    ]
    terms = np.transpose([len(batch) * batch.weights * batch.losses(cage) for batch in batches])
    assert terms.mean() == pytest.approx(truth, rel=0.04)
    assert (abs(terms.mean(0) - truth) <= margin_of_mean(terms)).sum() >= 35


def test_an_episode_whose_gradient_overflows_is_left_out(monkeypatch):
    simulator = softened_simulator(SMALL)
    thetas, controls = SMALL.theta_rows([{}, {}]), scripted_controls("cage", SMALL)[None]
    whole = simulator.differentiate(thetas, controls).controls
    there_and_back, lost = simulator._there_and_back, [1]

    def overflowing(*arguments):
        gradients = there_and_back(*arguments)
        gradients[1][lost, 0] = np.inf
        return gradients

    monkeypatch.setattr(simulator, "_there_and_back", overflowing)
    kept = simulator.differentiate(thetas, controls).controls
    np.testing.assert_array_equal(kept, [whole[0], 0 * whole[1]])
    lost.append(0)
    with pytest.raises(ValueError, match="gradient overflows"):
        simulator.differentiate(thetas, controls)
