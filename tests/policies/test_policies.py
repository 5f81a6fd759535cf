import dataclasses
import json
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from support.common import DATA, ENV_IDS, FLAGSHIP, FOG, RANDOM, SMALL, play, run_python

from swarm_gym import load_plan, load_policy, load_scenario, simulate
from swarm_gym.benchmark import compare, load_results
from swarm_gym.policies.rollout import episode_costs
from swarm_gym.scenario.theta_sets import theta_set
from swarm_gym.storage.files import read_archive, write_archive

SMALL_ID = "SwarmDefenseSmall-v0"


def costs(names, env_id, episodes):
    results = compare({name: name for name in names}, env_id, episodes, split="validation")
    return {row["name"]: row["cost"] for row in results["results"]}


@pytest.mark.slow
def test_the_flagships_defenders_meet_their_targets():
    cost = costs(
        ["cage", "interceptor", "nominal", "robust", "ppo", "apg", "guided"], FLAGSHIP, 512
    )
    assert cost["cage"] == pytest.approx(0.089, rel=0.2)
    assert cost["interceptor"] < cost["cage"] < cost["nominal"]
    assert max(cost["robust"], cost["ppo"]) < 0.0017
    assert max(cost["apg"], cost["guided"]) < 0.7 * cost["robust"]


@pytest.mark.slow
def test_random_starts_reward_feedback():
    cost = costs(["robust", "interceptor", "ppo", "apg"], RANDOM, 512)
    assert cost["interceptor"] < cost["robust"]
    assert max(cost["ppo"], cost["apg"]) < cost["interceptor"] / 2


@pytest.mark.slow
def test_fog_rewards_memory_and_knowing_theta():
    cost = costs(["robust", "apg", "apg-memory", "apg-told"], FOG, 512)
    assert cost["apg"] < cost["robust"]
    assert cost["apg-told"] < cost["apg-memory"] < (cost["apg"] + cost["apg-told"]) / 2


@pytest.mark.slow
@pytest.mark.parametrize("env_id", ENV_IDS)
def test_every_environment_ships_defenders_that_beat_the_cage(env_id):
    shipped = {SMALL_ID: ["robust"], FOG: ["robust", "apg"]}.get(env_id, ["robust", "ppo"])
    cost = costs(["hold", "cage", *shipped], env_id, 32)
    assert max(cost[name] for name in shipped) < cost["cage"] < cost["hold"]
    assert env_id == SMALL_ID or cost["hold"] > 0.99
    assert load_plan("robust", env_id).scenario == load_scenario(env_id)
    assert load_plan("nominal", env_id).scenario == load_scenario(env_id).with_uncertain([])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["nominal", "robust"])
@pytest.mark.parametrize("env_id", ENV_IDS)
def test_a_shipped_plans_cost_survives_a_replay(env_id, name):
    # Not to the last digit: another processor rounds differently, and a few episodes are chaotic.
    plan = load_plan(name, env_id)
    is_sampled = plan.scenario.coupling == "sampled"
    repeats = max(1, 512 // len(plan.weights)) if is_sampled else 1
    costs = simulate(plan.scenario, plan.controls, plan.thetas * repeats).cost
    replayed = plan.weights @ costs.reshape(repeats, -1).mean(0)
    tolerance = {"abs": 0.02} if is_sampled else {"rel": 0.05, "abs": 1e-6}  # the luck is new
    assert replayed == pytest.approx(plan.cost, **tolerance)


@pytest.mark.slow
def test_shipped_policies_act_without_torch():
    script = """
import sys, gymnasium as gym, swarm_gym
env = gym.make("SwarmDefense-v0")
for name in ("ppo", "guided", "apg"):
    assert swarm_gym.load_policy(name)(env.reset(seed=0)[0]) in env.action_space
fog = gym.make("SwarmDefenseFog-v0")
assert swarm_gym.load_policy("recurrent-ppo", fog.spec.id)(fog.reset(seed=0)[0]) in fog.action_space
print("torch" in sys.modules)
"""
    assert run_python("-c", script).stdout.strip() == "False"


@pytest.mark.parametrize("name", ["cage", "robust", "guided"])
def test_a_batch_scores_as_single_default_envs_do(name):
    scenario, policy = load_scenario(), load_policy(name)
    thetas = theta_set(scenario, "validation", 3)
    single = [
        play(gym.make(FLAGSHIP), policy, options={"theta": t})
        for t in scenario.priors.as_dicts(thetas)
    ]
    assert episode_costs(policy, scenario, thetas) == pytest.approx(single, rel=1e-2)


def test_mpc_improves_on_its_warm_start():
    cost = costs(["cage", "mpc"], SMALL, 16)
    assert cost["mpc"] < 0.7 * cost["cage"]


def test_mpc_starts_from_the_plan_that_it_is_given():
    start, _ = gym.make(FLAGSHIP, scenario=SMALL).reset(seed=0)
    given = load_plan(DATA / "plan-1.npz")
    for plan in (given, dataclasses.replace(given, controls=-given.controls)):
        mpc = load_policy("mpc", plan=plan)
        assert mpc.scenario == plan.scenario
        assert mpc(start) == pytest.approx(plan.controls[0].ravel(), abs=0.3)
    by_name = load_policy("mpc", SMALL_ID, plan="robust")
    assert by_name.digest() == load_policy("mpc", SMALL_ID).digest() != mpc.digest()


def test_mpc_leaves_a_poor_plan_for_what_the_shipped_policy_would_do():
    start, _ = gym.make(SMALL_ID).reset(seed=0)
    robust = load_plan("robust", SMALL_ID)
    mpc = load_policy("mpc", plan=dataclasses.replace(robust, controls=-robust.controls))
    assert mpc(start) == pytest.approx(load_policy("apg", SMALL_ID)(start), abs=0.3)


def test_under_sampled_coupling_mpc_does_not_wait_on_its_plan():
    scenario = load_scenario(SMALL_ID).replace(coupling="sampled")
    plan = dataclasses.replace(load_plan("robust", SMALL_ID), scenario=scenario)
    start, _ = gym.make(SMALL_ID, scenario=scenario).reset(seed=0)
    assert abs(load_policy("mpc", plan=plan)(start) - plan.controls[0].ravel()).max() > 0.01


def test_a_plan_that_mpc_cannot_start_from_is_refused_or_noted():
    robust = load_plan("robust")
    with pytest.raises(ValueError, match='Only "mpc" starts from a plan'):
        load_policy("replan", plan=robust)
    with pytest.raises(ValueError, match="plan is for shape"):
        load_policy("mpc", SMALL_ID, plan=robust)
    with pytest.warns(UserWarning, match="starts from a plan that was not made for"):
        load_policy("mpc", RANDOM, plan=robust)


@pytest.mark.slow
def test_mpc_does_not_spoil_the_robust_plan_where_it_matters():
    scenario = load_scenario()
    thetas = theta_set(scenario, "validation", 256)
    planned = episode_costs(load_policy("robust"), scenario, thetas)
    hardest = np.argsort(-planned)[:6]
    assert (
        episode_costs(load_policy("mpc"), scenario, thetas[hardest]).sum() < planned[hardest].sum()
    )


def test_mpc_answers_any_observation_in_the_space():
    space, mpc = gym.make(FLAGSHIP, scenario=SMALL).observation_space, load_policy("mpc", SMALL)
    space.seed(0)
    for observation in (space.sample(), space.high, space.low, space.sample()):
        assert abs(mpc(observation)).max() <= 1


def test_a_policy_refuses_another_observation():
    with pytest.raises(ValueError, match=r"default observation of shape \(772,\)"):
        load_policy("ppo")(np.zeros(288))


def test_files_of_format_1_still_open_whole():
    plan, results = load_plan(DATA / "plan-1.npz"), load_results(DATA / "results-1.json")
    assert (plan.scenario, plan.status) == (SMALL.with_uncertain(["d0"]), "iteration_limit")
    files = {row["name"]: DATA / row["name"] for row in results["results"]}
    assert set(files) == {"plan-1.npz", "policy-1.npz", "guided-policy-1.npz", "checkpoint-1.zip"}
    again = compare(files, SMALL, results["episodes"])
    for old, new in zip(results["results"], again["results"], strict=True):
        assert new["costs"] == pytest.approx(old["costs"], rel=1e-3)
        assert new.keys() == old.keys()


@pytest.mark.parametrize("sample", ["plan-1.npz", "policy-1.npz"])
def test_unusable_files_are_refused_by_name(sample):
    whole = (DATA / sample).read_bytes()
    for size in (0, 10, len(whole) // 2, len(whole) - 1):
        Path("cut.npz").write_bytes(whole[:size])
        with pytest.raises(ValueError, match=r"cut\.npz: cut off"):
            load_policy("cut.npz", SMALL)
    with pytest.raises(ValueError, match=f"{sample}: this .* is for .*3"):
        load_policy(DATA / sample, FLAGSHIP)
    header, arrays = read_archive(DATA / sample, "plan", "policy")
    write_archive("later.npz", header | {"format": 9}, arrays)
    with pytest.raises(ValueError, match=r"later\.npz: format 9.*upgrade"):
        load_policy("later.npz")
    np.savez("pickled.npz", header=json.dumps(header), controls=np.array([print], object))
    with pytest.raises(ValueError, match=r"pickled\.npz"):
        load_policy("pickled.npz")


def test_a_failed_write_leaves_the_old_file():
    plan = load_plan(DATA / "plan-1.npz")
    plan.save("plan.npz")
    with pytest.raises(ValueError, match="JSON"):
        write_archive("plan.npz", {"cost": np.nan}, {})
    assert load_plan("plan.npz").cost == plan.cost
    assert [path.name for path in Path().iterdir()] == ["plan.npz"]
