"""Files may move, but not from under a program or a model that a release could make."""

import pkgutil

import pytest

# Stable-Baselines3 pickles these into a model's zip, and an env's spec names its entry points.
IN_SAVED_FILES = {
    "rl.networks": "TeamExtractor TeamPolicy",
    "rl.attention_policy": "AttentionPolicy PairedBuffer",
    "rl.gaussian": "LeanGaussian",
    "envs.parallel": "SwarmDefenseParallelEnv",
    "envs.actions": "WaypointBox",
    "envs.single": "SwarmDefenseEnv",
    "envs.vector": "SwarmDefenseVectorEnv",
}
# In a package's `__init__`, or in the docs.
OFFERED = {
    "": "Prior Scenario load_plan load_policy load_scenario parallel_env set_num_threads simulate",
    "benchmark": "compare load_results",
    "jobs": "make_executor",
    "ocp": "Interrupted Plan Problem Report Solution Tolerances check sensitivity solve "
    "solve_swarm swarm_problem",
    "rl": "TeamExtractor TeamPolicy make_vec_env",
    "scenario": "Constants Group Leader Prior Scenario ScenarioLike Start load_scenario",
    "scenario.models": "MODELS SwarmModel",
    "sim.compiling": "kernel",
    "sim.simd": "dot lanes load subtract total",
}


@pytest.mark.parametrize(("module", "names"), (IN_SAVED_FILES | OFFERED).items())
def test_released_names_stay_where_they_were(module, names):
    found = pkgutil.resolve_name(f"swarm_gym.{module}".rstrip("."))
    assert [name for name in names.split() if not hasattr(found, name)] == []
