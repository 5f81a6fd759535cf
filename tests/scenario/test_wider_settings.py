"""How the wider family's settings are checked and saved."""

import json

import casadi as ca
import numpy as np
import pytest
from support.common import DATA, SMALL, random_controls
from support.family import BELL, EVERYTHING

from swarm_gym import SwarmModel, load_plan, load_scenario, ocp, simulate
from swarm_gym.scenario import Constants, DamageLaw, Sensor
from swarm_gym.scenario.reader import from_table, to_table

EACH_ALONE = [
    {"constants": Constants(hvu_hits=2)},
    {"constants": Constants(defender_drag=0)},
    {"hvu_velocity": (0, 0, 0.1)},
    {"prior": {"K1": 5}},
    {"damage": BELL},
    {"sensor": Sensor()},
    {"sensor": Sensor(3, 0.1, 0.5, 2)},
]


@pytest.mark.parametrize("changes", EACH_ALONE, ids=str)
def test_each_setting_is_saved(changes):
    scenario = SMALL.replace(**changes)
    content = json.loads(json.dumps(to_table(scenario), allow_nan=False))
    assert load_scenario(content) == scenario != SMALL


def test_the_sample_of_format_3_opens_whole():
    scenario = load_scenario(DATA / "scenario-3.toml")
    assert scenario.constants == Constants(hvu_hits=2, defender_drag=0.5)
    assert (scenario.hvu_velocity, scenario.sensor) == ((0.2, 0, 0), Sensor(range=3, delay=1))
    assert scenario.damage == DamageLaw(lambda r, sigma: ca.exp(-r / sigma))
    assert "lambda_D" in scenario.priors.uncertain


def test_a_plan_keeps_them():
    scenario = EVERYTHING.replace(sensor=Sensor(noise=0.1))
    start = random_controls(scenario)
    ocp.solve_swarm(scenario, [], initial=start, search_steps=0, max_iterations=0).save("plan.npz")
    assert load_plan("plan.npz").scenario == scenario.with_uncertain([])


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ({"constants": {"attacker_hits": 0}}, "attacker_hits must be at least 1"),
        ({"constants": {"defender_hits": 1.5}}, "defender_hits must be a whole number"),
        ({"constants": {"hvu_hits": 17}}, "hvu_hits must be at most 16"),
        ({"constants": {"defender_thrust": 0}}, "defender_thrust must be positive"),
        ({"constants": {"defender_drag": -1}}, "defender_drag must be at least 0"),
        ({"constants": {"defender_drag": 3e3}}, "stiffness of defender_drag"),
        ({"hvu_velocity": [1, 2]}, "hvu_velocity must be"),
        ({"hvu_velocity": [1, 2, np.nan]}, "hvu_velocity must be finite"),
        ({"prior": {"K2": [0, 5]}}, "K2: every value must be positive"),
        ({"prior": {"K2": [4, 3e3]}}, "stiffness of K2"),
        ({"prior": {"K1": [4, 1e6]}}, "stiffness of K1"),
        ({"prior": {"hvu_hits": [1, 3]}}, "Unknown potential parameter 'hvu_hits'"),
        ({"sensor": {"range": -1}}, "range must be at least 0"),
        ({"sensor": {"noise": "low"}}, "noise must be a number"),
        ({"sensor": {"detection": 1.5}}, "detection must be at most 1"),
        ({"sensor": {"delay": 0.5}}, "delay must be a whole number"),
        ({"sensor": {"nois": 1}}, "Did you mean 'noise'"),
        ({"sensor": 3}, "sensor must be a Sensor"),
        ({"damage": "exp(-r)"}, "damage must be a DamageLaw"),
        ({"damage": {"steps": [["d", 0]], "value": [0]}}, "Step 0 .* neither an argument"),
    ],
)
def test_a_bad_value_is_named(content, cause):
    with pytest.raises(ValueError, match=cause):
        load_scenario(content)


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (lambda r, sigma: 1 - r / sigma, "is negative at r = 2.01"),
        (lambda r, sigma: sigma / r**2, "is NaN or infinite at r = 0"),
        (lambda r, sigma: ca.sqrt(sigma - r), "is NaN or infinite"),
        (lambda r, sigma: 0.1 + ca.exp(-r), "does not fade"),
        (lambda r, sigma: r, "does not fade"),
        (lambda r, sigma: ca.vertcat(r, r), "must return one number"),
        (lambda r, sigma: 1 if r < sigma else 0, "casadi.if_else"),
        (lambda r: r, r"damage\(r, sigma\) failed"),
    ],
)
def test_a_bad_law_is_refused(function, cause):
    with pytest.raises(ValueError, match=cause):
        DamageLaw(function)


def test_a_law_is_tested_at_every_sigma_that_it_meets():
    law = DamageLaw(lambda r, sigma: (3 - sigma) * ca.exp(-r))
    scenario = SMALL.replace(damage=law)
    with pytest.raises(ValueError, match=r"negative.*sigma_D"):
        scenario.replace(prior={"sigma_D": (1, 4)})
    with pytest.raises(ValueError, match=r"negative.*sigma_A"):
        simulate(scenario, random_controls(scenario), [{"sigma_A": 4}])


def test_no_derivative_misses_a_jump_in_the_law():
    law = DamageLaw(lambda r, sigma: ca.if_else(r**2 < sigma, 1, 0))
    with pytest.raises(ValueError, match=r"damage law jumps.*sigma_A"):
        ocp.sensitivity(SMALL.replace(damage=law), random_controls(SMALL))


def test_a_hidden_constant_takes_the_constants_place():
    controls = random_controls(SMALL)
    hidden = SMALL.replace(prior={"K1": (3, 6)}).replace(effort=0, model="potential")
    known = SMALL.replace(constants=Constants(K1=4))
    assert simulate(hidden, controls, {"K1": 4}).cost == simulate(known, controls).cost
    assert known.replace(prior={"K1": (3, 6)}) == hidden.replace(
        constants=Constants(), effort=SMALL.effort
    )
    for value in (4, 9):
        with pytest.raises(ValueError, match=f"sets K1 = {value}, but the prior names K1"):
            hidden.replace(constants=Constants(K1=value))


def test_an_old_scenario_whose_prior_overrode_a_constant_opens_as_it_ran():
    hidden = SMALL.replace(prior={"K1": (3, 6)})
    saved = to_table(hidden) | {"format": 3}
    saved["constants"]["K1"] = 9
    assert from_table(saved) == load_scenario(saved) == hidden


@pytest.mark.slow
@pytest.mark.parametrize("listed", [True, False])
def test_an_old_models_own_parameter_still_sets_no_constant(listed):
    model = SwarmModel("drift", {"own": 0.2}, alone=lambda x, v, theta: -theta["own"] * v)
    plain = SMALL.replace(model=model, constants=Constants(K1=4))
    saved = json.loads(json.dumps(to_table(plain) | {"format": 2}).replace('"own"', '"K1"'))
    if not listed:
        saved["model"]["prior"] = dict(saved["model"]["prior"])
    clashing = from_table(saved)
    assert from_table(to_table(clashing)) == clashing.with_uncertain(clashing.priors.uncertain)
    controls = random_controls(SMALL)
    assert simulate(clashing, controls).cost == simulate(plain, controls).cost
