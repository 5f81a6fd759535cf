import codecs
import dataclasses
import json
import pickle
from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from support.common import DATA, ENV_IDS, SMALL, SMALL_TOML

from swarm_gym import Prior, Scenario, load_scenario
from swarm_gym.scenario import Constants
from swarm_gym.scenario.reader import from_table, to_table
from swarm_gym.scenario.theta_sets import theta_set

TEXT = SMALL_TOML.read_text()
EVERYTHING = """
base = "SwarmDefenseHard-v0"
model = "boids"
step = 0.05
defender_start.positions = [[1, 0, 0], [0, 1, 0]]
attacker_start.groups = [{center = [9, 0, 0], radius = 1, count = 7}, {center = [0, 9, 0], radius = 2}]
leaders = [{times = [0, 9], positions = [[9, 0, 0], [0, 0, 0]], gain = 1, rest_range = 1, cutoff_range = 4}]
constants.lambda_D = 1
[prior]
r_al = 2
w_al = {low = 0.5, high = 1, nominal = 0.6}
r_I = {distribution = "beta", a = 2, b = 5, loc = 1, scale = 2}
"""  # noqa: E501


def load(content):
    Path("s.toml").write_bytes(content if isinstance(content, bytes) else content.encode())
    return load_scenario("s.toml")


@pytest.mark.parametrize(
    "content",
    [
        TEXT,
        TEXT.encode("utf-8-sig"),
        TEXT.encode("utf-16"),
        TEXT.encode("utf-16-le"),
        codecs.BOM_UTF16_BE + TEXT.replace("\n", "\r\n").encode("utf-16-be"),
        TEXT.encode("utf-32"),
        TEXT.replace("\n", "\r\n"),
        TEXT.replace("\n", "\r"),
        TEXT.replace(".0", ""),
        TEXT.replace("= 11", "= 11.0"),
    ],
    ids=range(10),
)
def test_files_as_people_save_them_read_the_same(content):
    assert load(content) == SMALL


def test_a_file_states_only_what_differs():
    scenario = load(EVERYTHING)
    assert (scenario.attackers, scenario.defenders, scenario.coupling) == (100, 2, "weighted")
    assert (scenario.constants.lambda_D, scenario.constants.K1, scenario.substeps) == (1, 5, 20)
    assert scenario.prior["r_al"].is_fixed
    assert scenario.prior["w_al"] == Prior(0.6, 0.5, 1)
    assert scenario.prior["bearing"].high == np.pi
    assert "alpha" not in scenario.prior
    placed = scenario.attacker_start.place("attackers", 100)
    assert np.linalg.norm(placed[:7] - (9, 0, 0), axis=1) == pytest.approx(1)
    assert np.linalg.norm(placed[7:] - (0, 9, 0), axis=1) == pytest.approx(2)
    drawn = scenario.priors.as_dicts(scenario.priors.quantiles(np.full((1, 10), 0.3)))[0]
    assert stats.beta(2, 5, 1, 2).cdf(drawn["r_I"]) == pytest.approx(0.3)


def test_a_file_of_format_2_opens():
    scenario = load_scenario(DATA / "scenario-2.toml")
    assert (scenario.effort, scenario.constants.ramp, scenario.attackers) == (0.02, 1.5, 12)


def test_scenarios_survive_json_and_pickle():
    for scenario in [load(EVERYTHING), *map(load_scenario, ENV_IDS)]:
        assert from_table(json.loads(json.dumps(to_table(scenario)))) == scenario
        assert hash(pickle.loads(pickle.dumps(scenario))) == hash(scenario)


def test_a_scenario_is_frozen():
    with pytest.raises(dataclasses.FrozenInstanceError):
        Scenario().attackers = 3
    with pytest.raises(TypeError):
        Scenario().prior["d0"] = 1


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("atackers = 3", "Did you mean 'attackers'"),
        ("constants.k1 = 3", "Did you mean 'K1'"),
        ("prior.alpah = 0.3", "Did you mean 'alpha'"),
        ("prior.d0 = {low = 1, hihg = 2}", "Did you mean 'high'"),
        ("prior.d0 = {low = 1}", "both low and high"),
        ("prior.d0 = [1.5, 0.5]", "d0: bounds are reversed"),
        ("prior.d1 = [-1, 5]", "d1: every value must be positive"),
        ("prior.d1 = nan", "must be finite"),
        ("prior.d1 = '6'", "must be a number"),
        ("prior.d1 = {distribution = 'norm', loc = 6}", "unbounded"),
        ("prior.d1 = {distribution = 'betta'}", "Did you mean 'beta'"),
        ("prior.d1 = {distribution = 'beta', a = 2}", "needs b"),
        ("prior.d1 = {distribution = 'beta', a = -2, b = 1}", "not valid"),
        ("model = 'boid'", "Did you mean 'boids'"),
        ("base = 'SwarmDefence-v0'", "Did you mean 'SwarmDefense-v0'"),
        ("prior.d0 = 0.01\nconstants.softening = 0.001\nprior.alpha = 9", "limit of 4,096"),
        ("constants.K1 = 3\nprior.K1 = [2, 6]", "sets K1 = 3, but the prior names K1"),
        ("effort = -1", "effort must be at least 0"),
        ("constants.ramp = -1", "ramp must be at least 0"),
        ("step = 0.03", "must divide 1"),
        ("attackers = 10001", "at most 10,000"),
        ("defenders = 0", "at least 1"),
        ("horizon = 4.5", "whole number"),
        ("horizon = true", "must be a number"),
        ("defenders = 3\ndefender_start.positions = [[1, 0, 0]]", "is 3, but their start places 1"),
        ("defender_start.positions = [[1, 0]]", r"\[x, y, z\]"),
        (
            "attacker_start.groups = [{center = [1, 0, 0]}]",
            r"attacker_start.groups\[0\] needs 'radius'",
        ),
        ("leaders = [{times = [0]}]", "needs 'positions'"),
        ("", "empty"),
        ("format = '1'", "format must be a number"),
        ("format = 5", "upgrade"),
        ("step = 0,1", "not valid TOML.*line 1"),
    ],
)
def test_a_bad_file_is_refused_by_name_and_cause(content, cause):
    with pytest.raises(ValueError, match=f"s.toml: .*{cause}"):
        load(content)


def test_theta_sets_are_fixed_and_disjoint():
    scenario = load_scenario()
    sets = [theta_set(scenario, split, 2048) for split in ("test", "validation", "shifted")]
    assert [rows[0, 0] for rows in sets] == pytest.approx(
        [0.3734547187601, 0.7150148541854, 0.1107432073282], abs=1e-12
    )
    assert len(np.unique(np.concatenate(sets)[:, 0])) == 3 * 2048
    assert (theta_set(scenario, "test", 10) == sets[0][:10]).all()
    low, high = scenario.priors.quantiles(np.array([[0] * 7, [1] * 7]))
    outside = [((rows < low) | (rows > high)).sum(1) for rows in sets]
    assert [set(counts) for counts in outside] == [{0}, {0}, {1}]
    assert sets[2].min() > 0


def test_a_complete_theta_lacks_nothing():
    nominal = SMALL.priors.nominal
    assert (SMALL.theta_rows(nominal, complete=True) == SMALL.theta_rows([{}])).all()
    with pytest.raises(ValueError, match="theta lacks d0, d1"):
        SMALL.theta_rows([nominal, {"alpha": 1}], complete=True)


def test_a_file_of_format_4_opens():
    expected = Scenario(attackers=12, constants=Constants(K1=4), prior={"lambda_D": (1, 3)})
    assert load_scenario(DATA / "scenario-4.toml") == expected


def test_a_scipy_law_cannot_claim_bounds_that_its_draws_would_leave():
    with pytest.raises(ValueError, match="low and high are not those of uniform"):
        Prior(0.5, 0.4, 0.6, "uniform")
    assert Prior(0.5, 0, 1, "uniform") == Prior.scipy("uniform")


def test_a_dict_of_constants_changes_only_those_that_it_names():
    constants = load_scenario("SwarmDefenseSmall-v0").replace(constants={"K1": 3}).constants
    assert (constants.K1, constants.softening, constants.ramp) == (3, 1, 2)


def test_an_array_of_no_axes_is_a_number():
    assert SMALL.replace(prior={"d0": np.array(0.7)}).prior["d0"] == Prior.fixed(0.7)
    with pytest.raises(ValueError, match="hvu_velocity must be a list"):
        SMALL.replace(hvu_velocity=np.array(1.0))
