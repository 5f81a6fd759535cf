import dataclasses
import json
import re
import runpy
import shutil
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch
from stable_baselines3 import A2C, PPO
from stable_baselines3.common.vec_env import VecNormalize
from support.common import DATA, FLAGSHIP, ROOT, SCATTERED, SMALL, SMALL_TOML, play

from swarm_gym import load_policy, load_scenario, ocp, set_num_threads
from swarm_gym.envs.engagements import Engagements
from swarm_gym.policies.rollout import episode_costs, record
from swarm_gym.rl import TeamExtractor, TeamPolicy, make_vec_env
from swarm_gym.rl.recipe import BackpropagationRecipe, GuidedRecipe, Recipe, Sampling, read_recipe
from swarm_gym.rl.training import train_seeds as train
from swarm_gym.rl.training.learner import ALGORITHMS
from swarm_gym.scenario.theta_sets import theta_set
from swarm_gym.sim.state import Observation
from swarm_gym.storage.runs import locked
from swarm_gym.storage.seeds import finished_seeds

TINY = Recipe(steps=256, envs=8, group=2, width=8, validations=2, validation_episodes=8)
DEFAULT_SPACES = {"observation": "state", "action": "acceleration"}


def observations():
    return record(load_policy("cage", SMALL), SMALL, SMALL.theta_rows([{}])[0]).vector


@pytest.mark.slow
def test_ppo_learns_from_scratch():
    recipe = Recipe(steps=150_000, validations=2, validation_episodes=64)
    (policy,) = train(recipe, load_scenario(), [0], Path("run"))
    assert policy.training["chosen"]["cost"] < 0.7 * policy.training["curve"][0]["cost"]


@pytest.mark.slow
def test_the_simulators_gradient_improves_on_the_guide():
    scenario = SMALL.replace(defenders=2, prior={"bearing": (-2, 2)})
    ocp.solve_swarm(scenario, nodes=16, search_steps=60, max_iterations=0, checkpoint="plan.npz")
    recipe = dataclasses.replace(
        TINY,
        guide="plan.npz",
        gradient_steps=150,
        gradient_rate=2e-3,
        width=32,
        validation_episodes=64,
    )
    (policy,) = train(recipe, scenario, [0], Path("run"))
    thetas = theta_set(scenario, "test", 256)
    planned = episode_costs(load_policy("plan.npz"), scenario, thetas).mean()
    assert episode_costs(policy, scenario, thetas).mean() < 0.8 * planned
    last = episode_costs(
        load_policy("run/seed-0/checkpoint.zip", scenario),
        scenario,
        theta_set(scenario, "validation", 64),
    )
    assert last.mean() == pytest.approx(policy.training["curve"][-1]["cost"], rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", ["ppo", "sac", "recurrent-ppo"])
@pytest.mark.parametrize(
    "design",
    [{}, DEFAULT_SPACES, {**DEFAULT_SPACES, "network": "mlp"}],
    ids=["team", "team-state", "mlp"],
)
def test_the_exported_arrays_act_as_the_sb3_model_does(algorithm, design):
    recipe = dataclasses.replace(TINY, algorithm=algorithm, **design)
    (policy,) = train(recipe, SMALL, [0], Path("run"))
    costs = [point["cost"] for point in policy.training["curve"]]
    thetas = theta_set(SMALL, "validation", 8)
    assert episode_costs(policy, SMALL, thetas).mean() == policy.training["chosen"]["cost"]
    assert policy.training["chosen"] in policy.training["curve"]
    assert policy.training["chosen"]["cost"] == pytest.approx(min(costs), rel=1e-5)
    last = load_policy("run/seed-0/checkpoint.zip", SMALL)
    assert episode_costs(last, SMALL, thetas).mean() == pytest.approx(costs[-1], rel=1e-4)
    assert costs[-1] != costs[0]
    assert list(Path("run/seed-0/tensorboard").glob("events.*"))


@pytest.mark.parametrize(
    ("algorithm", "policy", "keywords"),
    [(PPO, "MlpPolicy", {}), (A2C, TeamPolicy, {"observation": "features", "action": "waypoint"})],
)
def test_a_users_own_zip_is_scored_on_the_default_env(algorithm, policy, keywords):
    envs = VecNormalize(make_vec_env(SMALL, 2, **keywords))
    model = algorithm(policy, envs, n_steps=32, seed=0, device="cpu").learn(64)
    model.save("mine.zip")
    envs.save("vecnormalize.pkl")
    env, cost = gym.make(FLAGSHIP, scenario=SMALL, **keywords), 0
    observation, _ = env.reset(seed=0)
    for _ in range(SMALL.horizon):
        action = model.predict(envs.normalize_obs(observation), deterministic=True)[0]
        observation, reward, *_ = env.step(action)
        cost -= reward
    default = gym.make(FLAGSHIP, scenario=SMALL)
    assert play(default, load_policy("mine.zip", SMALL), seed=0) == pytest.approx(cost, rel=1e-5)
    with pytest.raises(ValueError, match=r"mine\.zip: .*do not fit"):
        load_policy("mine.zip", FLAGSHIP)


def test_the_extractor_ignores_attacker_order_and_shares_defender_weights():
    extractor = TeamExtractor(gym.make(FLAGSHIP, scenario=SMALL).observation_space, 3, 16)
    for parameter in extractor.layers["role"].parameters():
        torch.nn.init.zeros_(parameter)
    seen = Observation(observations()[4:5], 11, 3)
    before = extractor(torch.tensor(seen.vector)).detach().reshape(3, -1).numpy()
    for side in ("attacker", "defender"):
        for part in ("position", "velocity", "survival"):
            view = getattr(seen, f"{side}_{part}")
            view[:] = view[:, ::-1].copy()
    after = extractor(torch.tensor(seen.vector)).detach().reshape(3, -1).numpy()
    assert after == pytest.approx(before[::-1], abs=1e-6)
    assert abs(before[0] - before[2]).max() > 1e-3


@pytest.mark.slow
def test_validating_beside_the_training_changes_nothing():
    recipe, curves = dataclasses.replace(TINY, steps=1024, validations=6), []
    for threads in (1, 2):
        set_num_threads(threads)
        try:
            (policy,) = train(recipe, SMALL, [0], Path(f"run-{threads}"))
        finally:
            set_num_threads(None)
        curves.append([policy.training["chosen"], *policy.training["curve"]])
    assert curves[0] == curves[1]
    assert len(curves[0]) == 8


def test_resuming_and_other_seeds_meet_new_episodes(monkeypatch):
    drawn, reset = [], Engagements.reset

    def spy(self, rows, generators, openings=()):
        infos = reset(self, rows, generators, openings)
        if not any(opening.pins for opening in openings):
            drawn.extend({info["theta"]["d0"] for info in infos})
        return infos

    monkeypatch.setattr(Engagements, "reset", spy)
    train(TINY, SMALL, [0, 1], Path("run"))
    with pytest.raises(ValueError, match="seed-0 exists"):
        train(TINY, SMALL, [0], Path("run"))
    with pytest.raises(ValueError, match="another recipe"):
        train(dataclasses.replace(TINY, width=4), SMALL, [0], Path("run"), resume=True)
    (policy,) = train(dataclasses.replace(TINY, steps=512), SMALL, [0], Path("run"), resume=True)
    assert policy.training["curve"][-1]["steps"] == 512
    assert len(set(drawn)) == len(drawn) == 3 * 5 * 4
    assert not set(drawn) & set(theta_set(SMALL, "test", 2048)[:, 1])


def test_resuming_without_a_checkpoint_loses_no_policy():
    train(TINY, SMALL, [0], Path("run"), resume=True)
    earlier = Path("run/seed-0/best.npz").read_bytes()
    Path("run/seed-0/checkpoint.zip").unlink()
    train(TINY, SMALL, [0], Path("run"), resume=True)
    assert Path("run/seed-0/best.npz").read_bytes() == earlier
    (policy,) = train(dataclasses.replace(TINY, steps=512), SMALL, [0], Path("run"), resume=True)
    assert policy.training["curve"][-1]["steps"] == 512
    assert Path("run/seed-0/replaced-1/best.npz").read_bytes() == earlier


def test_resuming_without_the_best_policy_takes_the_checkpoints():
    (first,) = train(TINY, SMALL, [0], Path("run"))
    Path("run/seed-0/best.npz").unlink()
    (policy,) = train(TINY, SMALL, [0], Path("run"), resume=True)
    assert policy.training["chosen"] == first.training["curve"][-1]


def test_a_best_policy_newer_than_the_checkpoint_gives_way_only_to_a_better_one():
    (best,) = train(TINY, SMALL, [0], Path("run"))
    best.training["chosen"] = {"phase": "ppo", "steps": 300, "cost": 0.0}
    best.save("run/seed-0/best.npz")
    (policy,) = train(dataclasses.replace(TINY, steps=1024), SMALL, [0], Path("run"), resume=True)
    assert policy.training["chosen"]["steps"] == 300


def test_other_seeds_may_train_in_the_same_folder_at_once():
    untrained = dataclasses.replace(TINY, steps=0)
    with locked(Path("run/seed-0")), ThreadPoolExecutor(1) as other:
        (policy,) = other.submit(train, untrained, SMALL, [1], Path("run")).result()
    assert policy.training["seed"] == 1


def test_a_recipe_and_a_checkpoint_of_format_1_still_resume():
    Path("run/seed-0").mkdir(parents=True)
    shutil.copy(DATA / "checkpoint-1.zip", "run/seed-0/checkpoint.zip")
    shutil.copy(DATA / "guided-policy-1.npz", "run/seed-0/best.npz")
    shutil.copy(DATA / "plan-1.npz", ".")
    (policy,) = train(read_recipe(DATA / "recipe-1.toml"), SMALL, [0], Path("run"), resume=True)
    earlier = load_policy(DATA / "guided-policy-1.npz").training["curve"]
    assert policy.training["curve"][: len(earlier)] == earlier
    assert policy.training["curve"][-1]["steps"] == earlier[-1]["steps"] + 1024


@pytest.mark.slow
def test_resume_after_a_kill(cli):
    Path("r.toml").write_text("steps = 60_000\nwidth = 8\nvalidation_episodes = 8")
    arguments = ["train", "r.toml", "--scenario", str(SMALL_TOML), "--out", "run"]
    with subprocess.Popen([sys.executable, "-m", "swarm_gym", *arguments]) as trainer:
        checkpoint, versions = Path("run/seed-0/checkpoint.zip"), set()
        while len(versions) < 3 and trainer.poll() is None:
            versions |= {checkpoint.stat().st_mtime_ns} if checkpoint.exists() else set()
            time.sleep(0.01)
        trainer.kill()
    assert trainer.returncode == -signal.SIGKILL
    (run,) = cli.json(*arguments, "--resume")["runs"]
    curve = load_policy(run["path"]).training["curve"]
    assert (np.diff([point["steps"] for point in curve]) > 0).all()
    assert 60_000 <= curve[-1]["steps"] < 61_000


@pytest.mark.parametrize("run", runpy.run_path(str(ROOT / "train" / "ship.py"))["RUNS"], ids=str)
def test_shipped_policies_come_from_their_recipes(run):
    name, env_id, recipe = run
    wanted = read_recipe(ROOT / "train" / f"{recipe}.toml")
    assert Recipe(**load_policy(name, env_id).training["recipe"]) == wanted


@pytest.mark.parametrize("algorithm", ["ppo", "recurrent-ppo", "sac"])
def test_soap_keeps_its_state_in_a_checkpoint_and_resumes(algorithm):
    recipe = dataclasses.replace(TINY, optimizer="soap", algorithm=algorithm, steps=320)
    train(recipe, SMALL, [0], Path("run"))
    train(dataclasses.replace(recipe, steps=640), SMALL, [0], Path("run"), resume=True)
    model = ALGORITHMS[algorithm].load("run/seed-0/checkpoint.zip", device="cpu")
    optimizer = (model.actor if algorithm == "sac" else model.policy).optimizer
    assert type(optimizer).__name__ == "SOAP"
    assert model.num_timesteps >= 640
    assert all("GG" in state for state in optimizer.state.values())
    assert optimizer.state


@pytest.mark.parametrize("steering", [False, True])
def test_steering_that_is_taken_away_does_not_grow_back(steering):
    train(dataclasses.replace(TINY, steering=steering), SMALL, [0], Path("run"))
    policy = PPO.load("run/seed-0/checkpoint.zip", device="cpu").policy
    assert policy.action_net.weight[:, -3:].any() == steering


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("learning_rat = 0.1", "Did you mean 'learning_rate'"),
        ("algorithm = 'SAC'", "Did you mean 'sac'"),
        ("steps = -1", "at least 0"),
        ("envs = 12", "must divide"),
        ("gradient_steps = 5", "needs 'guide'"),
        ("gradient_steps = 5\nguide = 'robust'\nnetwork = 'mlp'", "Unknown recipe key 'network'"),
        ("method = 'guide'", "Did you mean 'guided'"),
        ("method = 'backpropagation'\ngradient_steps = 5\nepochs = 2", "key 'epochs'"),
        ("method = 'backpropagation'\ngradient_steps = 1e9", "gradient_steps must be at most"),
        ("method = 'guided'\nguide = 'a'\ngradient_steps = 5\nppo.gamma = 2", "ppo.gamma must"),
        *(
            (f"{name} = 1e9", f"{name} must be at most")
            for name, default in dataclasses.asdict(Recipe()).items()
            if not isinstance(default, str | bool) and name != "steps"
        ),
        ("focus = 1", "true or false"),
        ("network = 'attention'", 'observation = "state"'),
        ("network = 'mlp'\nsteering = false", 'network "team"'),
    ],
)
def test_a_bad_recipe_names_its_cause(text, cause):
    Path("r.toml").write_text(text)
    with pytest.raises(ValueError, match=f"r.toml: .*{cause}"):
        read_recipe("r.toml")


def stopping_at(wanted, count):
    def progress(phase, done, *_):
        if phase.endswith(wanted) and done >= count:
            raise KeyboardInterrupt

    return progress


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def finished(folder="run"):
    return [path.parent.name for path in finished_seeds(Path(folder))]


def test_an_interrupted_forced_run_loses_nothing_resumes_and_then_replaces_every_seed():
    train(TINY, SMALL, [0, 1, 2], Path("run"))
    earlier = contents("run")
    wider = dataclasses.replace(TINY, width=9)
    with pytest.raises(KeyboardInterrupt):
        train(wider, SMALL, [0, 1], Path("run"), progress=stopping_at("ppo", 1), force=True)
    assert contents("run").items() >= earlier.items()
    train(wider, SMALL, [0, 1], Path("run"), resume=True, force=True)
    assert sorted(path.name for path in Path("run").iterdir()) == ["run.json", "seed-0", "seed-1"]
    widths = [load_policy(p).training["recipe"]["width"] for p in finished_seeds(Path("run"))]
    assert widths == [9, 9]


def test_a_seed_joins_only_a_run_of_its_own_recipe_and_force_then_spares_the_others():
    train(TINY, SMALL, [0], Path("run"))
    earlier = contents("run/seed-0")
    for recipe, scenario in (dataclasses.replace(TINY, steps=512), SMALL), (TINY, SCATTERED):
        with pytest.raises(ValueError, match=r"run\.json: it is from another recipe or scenario"):
            train(recipe, scenario, [1], Path("run"))
    for _ in range(2):
        train(TINY, SMALL, [1], Path("run"), force=True)
    assert finished() == ["seed-0", "seed-1"]
    assert contents("run/seed-0") == earlier


@pytest.mark.parametrize("has_record", [True, False])
def test_a_seed_that_was_stopped_is_not_finished(has_record):
    with pytest.raises(KeyboardInterrupt):
        train(TINY, SMALL, [0, 1], Path("run"), progress=stopping_at("seed 1 ppo", 1))
    if not has_record:
        Path("run/run.json").unlink()
    assert Path("run/seed-1/best.npz").exists()
    assert finished() == ["seed-0"]
    train(TINY, SMALL, [0, 1], Path("run"), resume=True)
    assert finished() == ["seed-0", "seed-1"]


def test_an_earlier_releases_folder_gives_its_seeds_unless_it_mixes_recipes():
    for seed in range(3):
        Path(f"run/seed-{seed}").mkdir(parents=True)
        shutil.copy(DATA / "guided-policy-1.npz", f"run/seed-{seed}/best.npz")
    assert finished() == ["seed-0", "seed-1", "seed-2"]
    shutil.copy(DATA / "policy-1.npz", "run/seed-2/best.npz")
    with pytest.raises(ValueError, match=r"seed-2.best\.npz are from different recipes"):
        finished()


def test_a_record_of_format_1_takes_a_seed():
    Path("run").mkdir()
    shutil.copy(DATA / "run-1.json", "run/run.json")
    with pytest.raises(ValueError, match="another recipe"):
        train(TINY, SMALL, [0], Path("run"))
    train(Recipe(steps=0, validation_episodes=2), SMALL, [0], Path("run"))
    assert finished() == ["seed-0"]


def test_resuming_cannot_lower_the_steps():
    train(TINY, SMALL, [0], Path("run"))
    earlier = contents("run")
    with pytest.raises(ValueError, match="for 256 steps, which resuming can raise, but not lower"):
        train(dataclasses.replace(TINY, steps=128), SMALL, [0], Path("run"), resume=True)
    assert contents("run") == earlier
    assert json.loads(Path("run/run.json").read_text())["recipe"]["steps"] == 256


def test_a_run_that_cannot_begin_leaves_nothing():
    with pytest.raises(ValueError, match="envs × horizon"):
        train(Recipe(envs=1, group=1), SMALL.replace(horizon=1), [0], Path("run"))
    assert not Path("run").exists()


def test_the_manual_gives_every_key_with_its_default():
    blocks = re.findall(r"```toml\n(.*?)```", (ROOT / "docs/training.md").read_text("utf-8"), re.S)
    defaults = [
        Recipe(),
        GuidedRecipe(guide="robust", gradient_steps=1200),
        BackpropagationRecipe(gradient_steps=600),
    ]
    for text, recipe in zip(blocks, defaults, strict=True):
        Path("recipe.toml").write_text(text, "utf-8")
        assert read_recipe("recipe.toml") == recipe
        assert [key for key in dataclasses.asdict(recipe) if f"\n{key}" not in text] == []


@pytest.mark.parametrize(
    ("keys", "steps"),
    [("method = 'guided'\nppo.envs = 8", 0), ("envs = 8", 1_000_000)],
    ids=["format 2", "format 1"],
)
def test_setting_one_key_of_ppo_leaves_its_steps_at_their_default(keys, steps):
    Path("r.toml").write_text(f"guide = 'robust'\ngradient_steps = 5\n{keys}")
    assert read_recipe("r.toml").ppo == Sampling(steps=steps, envs=8)


def test_a_recipe_of_format_1_keeps_every_setting():
    common = {"width": 4, "validations": 2, "validation_episodes": 8}
    ppo = Sampling(steps=2048, envs=8, group=2)
    expected = GuidedRecipe(guide="plan-1.npz", gradient_steps=10, ppo=ppo, **common)
    assert read_recipe(DATA / "recipe-1.toml") == read_recipe(DATA / "recipe-2.toml") == expected


@pytest.mark.slow
@pytest.mark.parametrize(
    "network",
    [{"guide": DATA / "plan-1.npz"}, {"network": "attention", "observation": "state"}],
    ids=["Adam", "SOAP"],
)
def test_a_resumed_gradient_phase_keeps_its_optimisers_state(network):
    recipe = dataclasses.replace(TINY, steps=0, gradient_steps=9, gradient_batch=2, **network)
    for count in (3, 7):
        with pytest.raises(KeyboardInterrupt):
            train(recipe, SMALL, [0], Path("run"), True, progress=stopping_at("gradient", count))
    saved = PPO.load("run/seed-0/checkpoint.zip").swarm_gym_run["gradient_optimizer"]
    assert (saved["param_groups"][0].get("step") or saved["state"].popitem()[1]["step"]) == 7


@pytest.mark.filterwarnings("ignore:You have specified a mini-batch size")
@pytest.mark.parametrize(("horizon", "asked", "used"), [(8, 5, 4), (7, 5, 5), (7, 99, 7)])
def test_a_minibatch_is_never_larger_than_asked(horizon, asked, used):
    recipe = dataclasses.replace(TINY, steps=0, envs=1, group=1, batch_size=asked)
    train(recipe, SMALL.replace(horizon=horizon), [0], Path("run"))
    assert PPO.load("run/seed-0/checkpoint.zip").batch_size == used
