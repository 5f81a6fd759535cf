"""`distance_k`, `azimuth_k` and `rise_k`. The gradients are tested in test_simulator.py."""

import math

import gymnasium as gym
import numpy as np
import pytest
import torch
from support.common import FLAGSHIP, RANDOM, SCATTERED, SMALL, random_controls

from swarm_gym import Scenario, SwarmModel, benchmark, load_scenario, ocp, simulate
from swarm_gym.rl import TorchSimulator
from swarm_gym.scenario import Group, Start
from swarm_gym.scenario.shipped import find_shipped

CONTROLS = random_controls(SMALL)


def start_of(scenario, **theta):
    env = gym.make(FLAGSHIP, scenario=scenario)
    env.reset(seed=0, options={"theta": theta})
    return env.unwrapped.state.attacker_position


def test_the_nominal_start_is_the_pincer():
    scenario = load_scenario(RANDOM)
    assert len(scenario.priors.uncertain) == 19
    assert start_of(scenario, **scenario.priors.nominal) == pytest.approx(start_of(FLAGSHIP))


def test_what_is_not_named_stays_and_bearing_turns_the_result():
    scenario = SMALL.replace(prior={"distance_1": 2 * math.sqrt(26), "bearing": math.pi / 2})
    x, y, z = (start_of(SMALL) + np.outer(np.arange(11) < 6, (5, 0, 1))).T
    assert start_of(scenario) == pytest.approx(np.column_stack([-y, x, z]))


def on(*centers):
    return {"attacker_start": Start([Group(center, 1) for center in centers])}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"prior": {"rise_3": 0}}, "rise_3 names no group.*from 1 to 2"),
        ({"prior": {"rise_0": 0}}, "rise_0 names no group"),
        ({"prior": {"raise_1": 0}}, "Did you mean 'rise_1'"),
        ({"prior": {"rise_1": (0, 1.1)}}, "rise_1: every value must be at most 1,"),
        ({"prior": {"rise_1": (-2, 0)}}, "at least -1"),
        ({"prior": {"distance_1": (0, 5)}}, "must be positive"),
        ({"prior": {"distance_1": 2000}}, "at most 500"),
        ({"prior": {"distance_1": 5}, **on((0, 0, 0))}, "at the origin.*distance_1, azimuth_1"),
        ({"prior": {"rise_1": 0}, **on((0, 0, 5))}, "on the z axis.*all of azimuth_1, rise_1"),
        (
            {
                "prior": {"rise_1": 0},
                "attackers": 1,
                "attacker_start": Start(positions=[(1, 0, 0)]),
            },
            "lists positions",
        ),
    ],
)
def test_bad_priors_are_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        SMALL.replace(**changes)


def test_bad_pins_and_clashing_names_are_refused():
    with pytest.raises(ValueError, match="rise_1 must be at most 1,"):
        start_of(SCATTERED, rise_1=1.5)
    with pytest.raises(ValueError, match="rise_1 must be at most 1,"):
        TorchSimulator(SCATTERED).start({"rise_1": torch.tensor(1.5)})
    with pytest.raises(ValueError, match="Unknown parameter 'rise_1'"):
        start_of(SMALL, rise_1=0)
    with pytest.raises(ValueError, match="Every model has distance_7 already"):
        SwarmModel("mine", {"distance_7": 1})


def test_a_new_start_drops_the_laws_of_groups_that_it_lacks():
    groups = [{"center": [9, 0, 0], "radius": 3}]
    scenario = load_scenario({"base": RANDOM, "attacker_start": {"groups": groups}})
    assert list(scenario.prior)[7:] == ["distance_1", "azimuth_1", "rise_1"]


def test_torch_differentiates_the_start():
    physics = TorchSimulator(SCATTERED)
    thetas = physics.draw_thetas(2, torch.Generator().manual_seed(0)).requires_grad_()
    assert torch.autograd.gradcheck(physics.start, thetas, fast_mode=True)


def test_a_rise_of_one_has_no_derivative():
    with pytest.raises(ValueError, match="no derivative in rise_1 at ±1"):
        ocp.sensitivity(SCATTERED, CONTROLS, [{"rise_1": -1}])
    overhead = SCATTERED.replace(prior={"rise_1": 1})
    slopes = ocp.sensitivity(overhead, CONTROLS)
    assert set(overhead.prior) - set(slopes) == {"rise_1"}
    assert np.isfinite(list(slopes.values())).all()
    assert np.isfinite(simulate(SCATTERED, CONTROLS, [{"rise_1": 1}], gradient=True).gradient).all()


def test_groups_coincide_only_when_theta_puts_them_together():
    apart = {"azimuth_1": (-3, 3), "azimuth_2": (-3, 3)}
    scenario = SMALL.replace(attackers=10, horizon=20, prior=apart, **on((3, 0, 1), (3, 0, 1)))
    controls = random_controls(scenario)
    assert np.isfinite(simulate(scenario, controls, [{"azimuth_1": 2}], True).gradient).all()
    with pytest.raises(ValueError, match="very same point"):
        simulate(scenario, controls, [{"azimuth_1": 2}, {}], True)


def test_the_shifted_set_stays_valid():
    prior = {"distance_1": (0.1, 9), "rise_1": (-1, 0), "rise_2": (-1, 1), "azimuth_2": (0, 1)}
    scenario = SMALL.replace(prior=prior | {"azimuth_1": (-math.pi, math.pi), "bearing": (0, 1)})
    rows = scenario.theta_rows(benchmark.theta_set(scenario, "shifted", 500))
    sides = {
        name: (column.min() < law.low, column.max() > law.high)
        for (name, law), column in zip(scenario.prior.items(), rows.T, strict=True)
    }
    assert sides["distance_1"] == sides["azimuth_2"] == (True, True)
    assert sides["rise_1"] == (False, True)
    assert sides["rise_2"] == sides["azimuth_1"] == sides["bearing"] == (False, False)


def test_a_sweep_moves_the_group():
    (curve,) = ocp.sweep(SCATTERED, {"distance_1": {"plan": CONTROLS}}, 3)
    assert curve["costs"]["plan"][0] > curve["costs"]["plan"][-1]


def test_the_step_test_reaches_as_far_as_a_group_can_start():
    model = SwarmModel("well", alone=lambda x, v, theta: -1e-6 * x**5)
    near, far = (Scenario(model=model, prior={"distance_1": (10, most)}) for most in (20, 400))
    assert near.substeps == 10 < far.substeps


def test_the_flagship_under_sampled_coupling_keeps_its_own_plans():
    assert find_shipped("robust", Scenario(coupling="sampled")).parent.name == FLAGSHIP
