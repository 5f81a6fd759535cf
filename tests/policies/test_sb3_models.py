"""A user's SB3 model scores what it scores behind its own wrappers, or is refused."""

import pickle
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import wrappers
from sb3_contrib import ARS, TQC, TRPO, CrossQ, RecurrentPPO
from stable_baselines3 import A2C, DDPG, DQN, PPO, SAC, TD3
from stable_baselines3.common.callbacks import CheckpointCallback
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack, VecNormalize
from support.common import DATA, FLAGSHIP, SMALL, SMALL_TOML, play

from swarm_gym import as_policy, load_policy
from swarm_gym.benchmark import compare, record_episode
from swarm_gym.envs.observations import OBSERVATIONS
from swarm_gym.jobs import make_executor
from swarm_gym.rl import make_vec_env
from swarm_gym.scenario.shipped import DefenderWarning

pytestmark = pytest.mark.filterwarnings("error::swarm_gym.scenario.shipped.DefenderWarning")

STEPS = 12
OFF_POLICY = {"buffer_size": 50, "learning_starts": 8, "batch_size": 4}
SETTINGS = {
    PPO: {"n_steps": STEPS, "batch_size": STEPS, "n_epochs": 1, "use_sde": True},
    A2C: {"n_steps": STEPS},
    TRPO: {"n_steps": STEPS, "batch_size": STEPS},
    RecurrentPPO: {"n_steps": STEPS, "batch_size": STEPS, "n_epochs": 1},
    ARS: {"n_delta": 2, "zero_policy": False},
    **dict.fromkeys([SAC, TD3, DDPG, TQC, CrossQ], OFF_POLICY),
}


def make(action="waypoint", **keywords):
    return gym.make(FLAGSHIP, scenario=SMALL, action=action, **keywords)


def trained(env, algorithm=A2C, path="model.zip", **learning):
    """Barely, but with weights large enough for its actions to depend on what it sees."""
    policy = "MlpLstmPolicy" if algorithm is RecurrentPPO else "MlpPolicy"
    model = algorithm(policy, env, policy_kwargs={"net_arch": [8]}, seed=0, **SETTINGS[algorithm])
    if hasattr(model.policy, "action_net") and algorithm is not ARS:
        torch.nn.init.normal_(model.policy.action_net.weight, std=0.2)
    model.learn(STEPS, **learning).save(path)
    return model


def normalised(env, **keywords):
    return VecNormalize(DummyVecEnv([lambda: env]), **keywords)


def own_cost(model):
    """What SB3 itself makes of the model, in the env that it was trained in."""
    env = model.get_env()
    env.training = env.norm_reward = False
    env.seed(0)
    return pytest.approx(-evaluate_policy(model, env, 1, warn=False)[0], rel=1e-4)


def our_cost(path="model.zip", **stated):
    return play(make("acceleration"), load_policy(path, SMALL, **stated), seed=0)


@pytest.mark.parametrize("algorithm", SETTINGS, ids=lambda algorithm: algorithm.__name__)
def test_every_algorithm_loads_with_a_normaliser_and_without(algorithm):
    raw, model = trained(make(), algorithm, "raw.zip"), trained(normalised(make()), algorithm)
    with pytest.raises(ValueError, match=r"model\.zip: .*behind a normaliser.*--normaliser"):
        our_cost()
    model.get_env().save("vecnormalize.pkl")
    stated = {"normaliser": "vecnormalize.pkl"} if algorithm is ARS else {}  # It shows too little.
    assert our_cost(**stated) == own_cost(model)
    assert our_cost("raw.zip") == own_cost(raw)  # the file beside it is the other model's


@pytest.mark.parametrize("observation", ["state", "features"])
def test_each_checkpoint_gets_the_normaliser_that_was_saved_with_it(observation):
    saving = CheckpointCallback(STEPS // 2, "logs", save_vecnormalize=True)
    model = trained(normalised(make(observation=observation)), callback=saving)
    model.get_env().save("logs/vecnormalize.pkl")
    early = A2C.load("logs/rl_model_6_steps.zip")
    statistics = Path("logs/rl_model_vecnormalize_6_steps.pkl")
    early.set_env(VecNormalize.load(statistics, model.get_env().venv))
    assert our_cost("logs/rl_model_6_steps.zip") == own_cost(early)
    (row,) = compare({"early": "logs/rl_model_6_steps.zip"}, SMALL, 2)["results"]
    assert row["interface"] == {
        "observation": observation,
        "action": "waypoint",
        "guided": False,
        "normaliser": str(statistics),
    }


@pytest.mark.parametrize("name", [FLAGSHIP, "best_model", "rl_model_12_steps"])
def test_the_normaliser_is_found_where_rl_zoo_puts_it(name):
    Path("run", FLAGSHIP).mkdir(parents=True)
    model = trained(normalised(make()), path=f"run/{name}.zip")
    model.get_env().save(f"run/{FLAGSHIP}/vecnormalize.pkl")
    assert our_cost(f"run/{name}.zip") == own_cost(model)


@pytest.mark.parametrize("algorithm", [A2C, SAC], ids=["A2C", "SAC"])
@pytest.mark.parametrize("observation", ["state", "features"])
def test_the_normaliser_of_another_run_or_of_none_is_refused(algorithm, observation):
    other = trained(normalised(make("acceleration", observation=observation)), algorithm)
    other.get_env().save("vecnormalize.pkl")
    model = trained(normalised(make(observation=observation)), algorithm)
    with pytest.raises(ValueError, match=r"vecnormalize\.pkl was not saved with it.*--normaliser"):
        our_cost()
    for wrong in ("vecnormalize.pkl", normalised(make(observation=observation))):
        with pytest.raises(ValueError, match=r"does not match what it saw last.*--wrap"):
            our_cost(normaliser=wrong)
    expected = own_cost(model)  # Its normaliser has now seen other observations last.
    assert our_cost(normaliser=model.get_env()) == expected


def test_a_transform_under_a_normaliser_is_refused_whatever_is_stated():
    env = make()
    model = trained(normalised(wrappers.TransformObservation(env, np.tanh, env.observation_space)))
    model.get_env().save("vecnormalize.pkl")
    for stated in ({}, {"normaliser": "vecnormalize.pkl"}, {"normaliser": "none"}):
        with pytest.raises(ValueError, match=r"(altered its|more wrappers).*--wrap"):
            our_cost(**stated)


def test_a_bare_policy_must_say_what_it_was_trained_behind():
    model = trained(normalised(make()))
    with pytest.raises(ValueError, match=r"bare policy shows nothing.*normaliser=\.\.\."):
        as_policy(model.policy, SMALL, action="waypoint")
    policy = as_policy(model.policy, SMALL, normaliser=model.get_env())
    assert play(make("acceleration"), policy, seed=0) == own_cost(model)


def test_a_model_that_was_loaded_into_another_env_is_refused():
    trained(normalised(make()))
    with pytest.raises(ValueError, match="behind a normaliser"):
        as_policy(A2C.load("model.zip", make()), SMALL)
    trained(make())
    with pytest.raises(ValueError, match="trained on the action 'waypoint', not 'acceleration'"):
        as_policy(A2C.load("model.zip", make("acceleration")), SMALL)


@pytest.mark.parametrize("name", ["results.json", "plan.npz", "u.csv", "model", "rms.txt"])
def test_only_a_suffix_that_says_pickle_is_unpickled(name):
    class Marks:
        def __reduce__(self):
            return Path.touch, (Path("ran"),)

    trained(normalised(make()))
    torch.save(Marks(), name)
    with pytest.raises(ValueError, match=name):
        load_policy(name, SMALL)
    Path(name).write_bytes(pickle.dumps(Marks()))
    with pytest.raises(ValueError, match=name):
        our_cost(normaliser=name)
    assert not Path("ran").exists()


def test_normalised_rewards_need_no_file():
    assert own_cost(trained(normalised(make(), norm_obs=False))) == our_cost()


def test_a_model_saved_again_without_its_last_observation_is_not_taken_for_raw():
    model = trained(normalised(make()))
    A2C.load("model.zip", model.get_env()).save("model.zip")
    with pytest.raises(ValueError, match="behind a normaliser"):
        our_cost()
    model.save("model.zip", exclude=["_last_obs", "_last_original_obs"])
    with pytest.raises(ValueError, match=r"shows nothing.*--normaliser"):
        our_cost()
    assert our_cost(normaliser=model.get_env()) == own_cost(model)


@pytest.mark.parametrize("algorithm", [A2C, SAC], ids=["A2C", "SAC"])
def test_a_wrap_that_forgets_the_normaliser_is_refused(algorithm):
    def stacked(env):
        return VecFrameStack(DummyVecEnv([lambda: env]), 2)

    trained(VecNormalize(stacked(make())), algorithm).get_env().save("vecnormalize.pkl")
    with pytest.raises(ValueError, match=r"wrap makes none.*VecNormalize\.load"):
        load_policy("model.zip", SMALL, wrap=stacked)
    assert load_policy("model.zip", SMALL, wrap=stacked, normaliser="none").interface.wrappers


def test_a_checkpoint_keeps_its_guide_under_wrap():
    path = DATA / "checkpoint-1.zip"
    rows = {"alone": path, "wrapped": load_policy(path, SMALL, wrap=wrappers.ClipAction)}
    alone, wrapped = compare(rows, SMALL, 2)["results"]
    assert wrapped["costs"] == pytest.approx(alone["costs"], rel=1e-5)


@pytest.mark.parametrize("observation", ["state", "features"])
def test_normalize_observation_is_refused_until_its_statistics_are_given(observation):
    env = wrappers.NormalizeObservation(make(observation=observation))
    model = trained(normalised(env, norm_obs=False))
    model.get_env().save("vecnormalize.pkl")
    env.update_running_mean = False
    for stated in ({}, {"observation": observation}):
        with pytest.raises(ValueError, match="--normaliser"):
            our_cost(**stated)
    Path("rms.pkl").write_bytes(pickle.dumps(env.obs_rms))
    np.savez("rms.npz", mean=env.obs_rms.mean, var=env.obs_rms.var)
    for normaliser in (env, env.obs_rms, "rms.pkl", "rms.npz"):
        assert our_cost(normaliser=normaliser) == own_cost(model)
    with pytest.raises(ValueError, match="altered its observations"):
        our_cost(normaliser="none", observation=observation)


@pytest.mark.parametrize("observation", ["state", "features"])
def test_a_wrapper_that_keeps_the_space_is_still_noticed(observation):
    env = make(observation=observation)
    trained(wrappers.TransformObservation(env, np.tanh, env.observation_space))
    with pytest.raises(ValueError, match="--normaliser"):
        our_cost()


@pytest.mark.parametrize("name", ["hold", "cage"])
@pytest.mark.parametrize("coupling", ["decoupled", "sampled"])
def test_no_real_observation_is_taken_for_an_altered_one(name, coupling):
    scenario = SMALL.replace(coupling=coupling, horizon=40)
    seen = record_episode(name, scenario)
    seen.defender_position[-1] *= 100  # past the features' bound
    for kind in OBSERVATIONS.values():
        model = A2C("MlpPolicy", gym.make(FLAGSHIP, scenario=scenario, observation=kind.name))
        model._last_obs = kind.observe(seen, scenario.horizon)
        model.save("model.zip")
        assert load_policy("model.zip", scenario).interface.normaliser is None


def test_a_replaced_observation_space_needs_stating():
    unbounded = gym.spaces.Box(-np.inf, np.inf, (100,))
    model = trained(wrappers.TransformObservation(make(), np.copy, unbounded))
    with pytest.raises(ValueError, match=r"observation space is not our.*--observation"):
        our_cost()
    assert our_cost(observation="state") == own_cost(model)


@pytest.mark.parametrize("action", ["acceleration", "waypoint"])
def test_rescaled_actions_are_refused_until_they_are_stated(action, cli):
    model = trained(wrappers.RescaleAction(make(action), -1, 3))
    with pytest.raises(ValueError, match=r"action space is not our.*--action"):
        our_cost()
    assert our_cost(action=action) == own_cost(model)
    drawing = "render", "model.zip", "--scenario", SMALL_TOML, "--out", "x.png", "--action", action
    assert 1 - cli.json(*drawing)["hvu_survival"] == own_cost(model)


def test_a_model_from_unmarked_spaces_must_say_its_action():
    env = make("acceleration")
    for space in (env.observation_space, env.action_space):
        del space.swarm_gym_action
    model = trained(env)
    with pytest.raises(ValueError, match="--action"):
        our_cost()
    assert our_cost(action="acceleration") == own_cost(model)


def test_a_statement_that_the_file_contradicts_is_refused():
    trained(make())
    np.savez("rms.npz", mean=np.zeros(100), var=np.ones(100))
    for name in ("model.zip", DATA / "checkpoint-1.zip", DATA / "policy-1.npz"):
        for stated in ({"action": "acceleration"}, {"normaliser": "rms.npz"}):
            with pytest.raises(ValueError, match="stated"):
                our_cost(name, **stated)
    with pytest.raises(ValueError, match="not 'features' as stated"):
        our_cost(observation="features")
    with pytest.raises(ValueError, match="Did you mean 'waypoint'"):
        our_cost(action="waypoints")


def test_an_unusable_normaliser_is_named():
    trained(normalised(make())).get_env().save("whole.pkl")
    normalised(make(observation="features")).save("other.pkl")
    Path("cut.pkl").write_bytes(Path("whole.pkl").read_bytes()[:200])
    Path("array.pkl").write_bytes(pickle.dumps(np.ones(100)))
    causes = {"other": "size 99, not 100", "cut": "cut off", "array": "a normaliser is a"}
    for name, cause in (causes | {"missing": "No such file"}).items():
        with pytest.raises(ValueError, match=rf"{name}\.pkl.*{cause}"):
            our_cost(normaliser=f"{name}.pkl")


def test_reshaped_spaces_are_refused():
    trained(VecFrameStack(make_vec_env(SMALL), 2))
    discrete = wrappers.TransformAction(make(), lambda a: np.full(9, a), gym.spaces.Discrete(2))
    DQN("MlpPolicy", discrete, buffer_size=10).save("dqn.zip")
    for name in ("model.zip", "dqn.zip"):
        with pytest.raises(ValueError, match=r"do not fit.*--wrap"):
            our_cost(name)


def test_another_horizon_is_refused_with_a_guide_and_noted_without():
    longer = SMALL.replace(horizon=12)
    with pytest.raises(ValueError, match=r"checkpoint-1\.zip: .*horizon = 8, not 12"):
        load_policy(DATA / "checkpoint-1.zip", longer)
    trained(make())
    with pytest.warns(DefenderWarning, match="What differs: horizon"):
        load_policy("model.zip", longer)


def test_evaluate_states_the_interface_of_each_model_and_prints_it(cli):
    trained(wrappers.RescaleAction(make("acceleration"), 0, 1), path="a.zip")
    trained(normalised(wrappers.RescaleAction(make(), 0, 1)), path="b.zip").get_env().save("b.pkl")
    line = "evaluate a.zip b.zip cage --episodes 2 --action acceleration --action b.zip=waypoint"
    printed = cli(*line.split(), "--normaliser", "b.zip=b.pkl", "--scenario", SMALL_TOML)
    assert "b.zip: observation state, action waypoint, normaliser b.pkl" in printed.out
    assert "a.zip: observation" not in printed.out
    assert "several values" in cli(*line.split(), "--action", "waypoint", code=2).err


def test_a_recurrent_model_keeps_a_memory_for_each_env():
    trained(make(), RecurrentPPO)
    policy, env = load_policy("model.zip", SMALL), make("acceleration")
    envs = make_vec_env(SMALL, 2, seed=0)
    returns, _ = evaluate_policy(policy, envs, 2, return_episode_rewards=True, warn=False)
    assert returns == pytest.approx([-play(env, policy, seed=seed) for seed in (0, 1)], rel=1e-5)


@pytest.mark.slow
def test_workers_score_checkpoints_and_normalised_models():
    trained(normalised(make()), PPO).get_env().save("vecnormalize.pkl")
    models = {"checkpoint": DATA / "checkpoint-1.zip", "normalised": "model.zip"}
    with make_executor(2) as executor:
        pooled = compare(models, SMALL, 4, executor=executor)["results"]
    assert [row["costs"] for row in pooled] == [
        row["costs"] for row in compare(models, SMALL, 4)["results"]
    ]
