"""The script behind the figure of J against the spread of the start."""

import json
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


def test_each_published_point_had_a_plan_and_a_policy_made_for_it():
    points = json.loads((ROOT / "evaluate/leaderboard/results/crossing.json").read_text())
    assert len(points) == 6
    for point in points:
        assert list(point["duels"]) == ["plan", "mpc"]
        for results in point["duels"].values():
            scenario = SCRIPT["at_spread"](point["spread"], point["coupling"])
            assert load_scenario(results["scenario"]) == scenario
            assert len(results["results"][0]["seeds"]) == 3
            assert not [note for note in results["notes"] if "not made for" in note]
