"""`mppi` and `clairvoyant`."""

import ast
import runpy
from pathlib import Path

import numpy as np
import pytest
from support.common import FOG, SCATTERED, SMALL

import swarm_gym
from swarm_gym import benchmark
from swarm_gym.policies.online import mppi
from swarm_gym.scenario import Sensor

SCENARIOS = {
    "one start": SMALL,
    "sampled": SCATTERED.replace(coupling="sampled", prior={"lambda_A": (0.1, 0.3)}),
    "sensor": SCATTERED.replace(sensor=Sensor(noise=2, detection=0.5)),
    "boids": SMALL.replace(model="boids", effort=0.01),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SCENARIOS)
def test_both_play_any_scenario_and_knowing_theta_helps(name):
    names = "cage", "mppi", "clairvoyant"
    results = benchmark.compare({n: n for n in names}, SCENARIOS[name], 12, split="validation")
    cage, sampling, told = results["results"]
    assert told["cost"] < sampling["cost"] < 0.95 * cage["cost"]
    assert (sampling["told_theta"], told["told_theta"]) == (False, True)
    assert benchmark.ranking_table(results)[1][0] == "clairvoyant (told θ)"


def test_a_copy_of_mppi_uses_only_public_names_and_scores_the_same():
    source = Path(mppi.__file__).read_text("utf-8")
    nodes = list(ast.walk(ast.parse(source)))
    assert not [n for n in nodes if isinstance(n, ast.ImportFrom) and "swarm_gym" in n.module]
    attributes = [node for node in nodes if isinstance(node, ast.Attribute)]
    assert not [node.attr for node in attributes if node.attr.startswith("_")]
    used = {node.attr for node in attributes if getattr(node.value, "id", "") == "swarm_gym"}
    assert {"simulate", "ThetaEstimator"} <= used <= {"benchmark", *swarm_gym.__all__}

    Path("mine.py").write_text(source, "utf-8")
    rows = {"copy": runpy.run_path("mine.py")["MPPI"](SMALL), "ours": "mppi"}
    copy, ours = benchmark.compare(rows, SMALL, 3)["results"]
    assert copy["costs"] == pytest.approx(ours["costs"], rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("env_id", "rival"), [("SwarmDefenseSmall-v0", "guided"), (FOG, "apg-told")]
)
def test_clairvoyant_is_at_least_as_good_as_the_best_policy_at_each_theta(env_id, rival):
    thetas = benchmark.theta_set(env_id, "validation", 6)
    solved, learned = (benchmark.episode_costs(n, env_id, thetas) for n in ("clairvoyant", rival))
    assert np.all(solved <= 1.05 * learned + 1e-5)
