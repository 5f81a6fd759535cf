"""The script behind the figure of J against the spread of the start."""

import runpy

import pytest
from support.common import RANDOM, ROOT

from swarm_gym import benchmark, load_scenario

SCRIPT = runpy.run_path(str(ROOT / "evaluate" / "leaderboard" / "crossing.py"))


def test_spreads_run_from_the_pincer_to_the_environment_on_the_same_hidden_theta():
    full = load_scenario(RANDOM)
    assert SCRIPT["at_spread"](1, "sampled") == full
    (near,), (far,) = (
        benchmark.theta_set(each, "test", 1) for each in (SCRIPT["at_spread"](0, "sampled"), full)
    )
    hidden = {name: far[name] for name in load_scenario().prior}
    assert near == pytest.approx(full.priors.nominal | hidden, abs=1e-7)


def test_lines_cross_where_they_are_drawn_to():
    learned = {"0": {"cost": 0.1}, "1": {"cost": 0.1}}
    rival = {"0": {"cost": 0.01}, "1": {"cost": 1.0}}
    assert list(SCRIPT["crossings"](learned, rival)) == [pytest.approx((0.25, 0.1))]
    assert not list(SCRIPT["crossings"](learned, {key: {"cost": 0.2} for key in rival}))


def test_a_slow_rival_is_crossed_only_on_its_own_theta():
    def line(*costs):
        return {key: {"cost": cost} for key, cost in zip("01", costs, strict=True)}

    scores = {"learned": line(0.1, 0.1), "plan": line(0.01, 1), "mpc": line(0.01, 1)}
    found = SCRIPT["all_crossings"](scores | {SCRIPT["MATCH"]: line(0.001, 0.001)})
    assert [name for name, *_ in found] == ["plan"]
