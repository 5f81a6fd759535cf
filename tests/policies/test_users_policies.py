"""Users' functions, other scenarios, shared processes, and SB3's `evaluate_policy`."""

import sys
import time
import traceback
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from distributed import Client, LocalCluster
from stable_baselines3.common.evaluation import evaluate_policy
from support.common import DATA, FLAGSHIP, SMALL, SMALL_TOML, play

from swarm_gym import as_policy, load_plan, load_policy, load_scenario
from swarm_gym.benchmark import compare
from swarm_gym.jobs import make_executor
from swarm_gym.rl import make_vec_env
from swarm_gym.scenario.shipped import DefenderWarning

pytestmark = pytest.mark.filterwarnings("error::swarm_gym.scenario.shipped.DefenderWarning")

ON_SMALL = "--scenario", SMALL_TOML, "--episodes", 2
MODULE = """
import threading
import time

steps = 0

def counting(observation):
    global steps
    steps += 1
    time.sleep(0)  # lets another thread in
    return [steps / 20] * 9

def _reset():
    global steps
    steps = 0

counting.reset = _reset
anonymous = lambda observation: [0.1] * 9

class Counting:
    def reset(self):
        self.steps = 0

    def __call__(self, observation):
        self.steps += 1
        return [self.steps / 20] * 9

class Locked(Counting):
    def __init__(self):
        self.lock = threading.Lock()

class Fussy(Exception):
    def __init__(self, first, second):
        super().__init__(f"{first} {second}")

def broken(observation):
    return float("a mistake")

def fussy(observation):
    raise Fussy("a", "mistake")

def short(observation):
    return [0]
"""


@pytest.fixture(autouse=True)
def _modules(monkeypatch):
    """test.py has the name of a package in the standard library."""
    monkeypatch.setattr(sys, "path", list(sys.path))
    for name in ("test", "own"):
        Path(f"{name}.py").write_text(MODULE)
    yield
    sys.modules.pop("own", None)


def costs(results):
    return [row["costs"] for row in results["results"]]


@pytest.mark.slow
def test_a_file_in_the_working_folder_comes_before_the_standard_library(cli):
    ours, theirs = cli.json("evaluate", "test:counting", "own:Counting", *ON_SMALL)["results"]
    assert ours["cost"] == theirs["cost"]
    assert Path(__import__("test").__file__).parent != Path.cwd()
    assert "has no attribute 'act'" in cli("evaluate", "test:act", code=2).err


def test_a_callable_can_state_its_interface():
    Path("own.py").write_text("def act(features):\n    return features[:9]\n")
    spaces = {"observation": "features", "action": "waypoint"}
    direct = as_policy(lambda features: features[:9], SMALL)
    env, cost = gym.make(FLAGSHIP, scenario=SMALL, **spaces), 0
    observation, _ = env.reset(seed=0)
    for _ in range(SMALL.horizon):
        observation, reward, *_ = env.step(observation[:9])
        cost -= reward
    default = gym.make(FLAGSHIP, scenario=SMALL)
    stated = play(default, load_policy("own:act", SMALL, **spaces), seed=0)
    assert stated == pytest.approx(cost, rel=1e-6)
    assert play(default, direct, seed=0) != pytest.approx(cost, rel=1e-3)


def test_an_error_keeps_its_type_its_traceback_and_the_controllers_name(cli):
    with pytest.raises(ZeroDivisionError) as caught:
        compare({"my label": lambda observation: 1 / 0}, SMALL, 2)
    assert caught.value.__notes__ == ["Raised by the controller my label."]
    Path("typo.py").write_text("import nmupy\n")
    for name, line in [("own:broken", 'float("a mistake")'), ("typo:act", "import nmupy")]:
        printed = cli("evaluate", name, *ON_SMALL, code=1).err
        assert line in printed
        assert f"controller {name}" in printed
    assert "own:short: The action must" in cli("evaluate", "own:short", *ON_SMALL, code=2).err


def check_executor(executor):
    names = ["test:counting", "own:counting", "test:Counting", "own:Locked", "test:anonymous"]
    defenders = {name: name for name in names}
    remote = compare(defenders, SMALL, 70, executor=executor)
    assert costs(remote) == costs(compare(defenders, SMALL, 70))
    for name, line in [("own:broken", 'float("a mistake")'), ("own:fussy", "raise Fussy(")]:
        with pytest.raises(Exception, match="a mistake") as caught:
            compare({name: name}, SMALL, 2, executor=executor)
        shown = "".join(traceback.format_exception(caught.value))
        assert line in shown
        assert f"controller {name}" in shown


@pytest.mark.slow
def test_local_workers_run_users_modules_and_report_their_errors():
    with make_executor(2) as executor:
        check_executor(executor)


@pytest.mark.slow
def test_a_dask_worker_with_several_threads_does_too():
    place = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=1, threads_per_worker=4, **place) as cluster:
        with make_executor(scheduler=cluster.scheduler_address) as executor:
            check_executor(executor)
        with Client(cluster) as client:
            before = sum(client.run(time.process_time).values())
            results = compare({"cage": "cage"}, SMALL, 4096, executor=client.get_executor())
            spent = sum(client.run(time.process_time).values()) - before
    assert 0 < 4096 * results["results"][0]["core_seconds_per_episode"] <= spent


@pytest.mark.parametrize("horizon", [6, 12])
def test_what_is_loaded_for_one_horizon_is_not_scored_on_another(horizon):
    other = SMALL.replace(horizon=horizon)
    names = [DATA / "plan-1.npz", DATA / "guided-policy-1.npz", DATA / "checkpoint-1.zip", "mpc"]
    for defender in [load_plan(names[0]), *(load_policy(name, SMALL) for name in names)]:
        with pytest.raises(ValueError, match=f"mine: .*horizon = 8, not {horizon}"):
            compare({"mine": defender}, other, 2)


def test_a_plan_refuses_a_time_past_its_end():
    longer = gym.make(FLAGSHIP, scenario=SMALL.replace(horizon=12))
    with pytest.raises(ValueError, match="horizon = 8, but the time is 9"):
        play(longer, load_policy(DATA / "plan-1.npz"))


def test_a_loaded_policy_scores_as_one_loaded_for_the_scenario_does():
    path, other = DATA / "policy-1.npz", SMALL.replace(horizon=12, effort=0.1)
    with pytest.warns(DefenderWarning, match="What differs: horizon, effort"):
        results = compare({"moved": load_policy(path), "direct": path}, other, 2)
    assert costs(results)[0] == costs(results)[1]
    assert [note.split()[0] for note in results["notes"]] == ["moved", "direct"]


@pytest.mark.parametrize(
    ("change", "named"),
    [({"coupling": "sampled"}, "coupling"), ({"prior": {"h0": (1, 2)}}, "prior of h0")],
)
def test_shipped_defenders_note_a_scenario_that_they_were_not_made_for(change, named):
    other = load_scenario().replace(**change)
    loads = [(load_policy, name) for name in ("nominal", "robust", "ppo")]
    loads += [(load_policy, "mpc")] * (named != "coupling")  # under `sampled` it needs no plan
    for load, name in [*loads, (load_plan, "nominal"), (load_plan, "robust")]:
        load(name, FLAGSHIP)
        with pytest.warns(DefenderWarning, match=f"^{name} .*differs: {named}.$") as caught:
            load(name, other)
        assert len(caught) == 1
    load_policy("cage", other)


def test_evaluate_prints_and_records_the_note_on_its_baseline(cli):
    printed = cli("evaluate", "cage", "--uncertain", "d0", "--episodes", 2, "--json")
    assert printed.err.count("Note: robust was not made for this scenario") == 1
    assert '"robust was not made for this scenario' in printed.out


@pytest.mark.slow
def test_evaluate_defaults_to_what_the_environment_ships(cli):
    rows = cli.json("evaluate", "--env", "SwarmDefenseSmall-v0", "--episodes", 2)["results"]
    names = {row["name"] for row in rows}
    assert {"hold", "cage", "interceptor"} <= names
    assert "ppo" not in names


@pytest.mark.parametrize(
    ("name", "scenario"),
    [
        *((name, FLAGSHIP) for name in ("interceptor", "robust", "ppo", "guided")),
        *((name, SMALL) for name in ("mpc", "own:Counting", DATA / "checkpoint-1.zip")),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_sb3s_evaluate_policy_gets_our_costs(name, scenario):
    policy, env = load_policy(name, scenario), gym.make(FLAGSHIP, scenario=scenario)
    envs = make_vec_env(scenario, 2, seed=0)
    returns, _ = evaluate_policy(policy, envs, 4, return_episode_rewards=True, warn=False)
    first, second = ([play(env, policy, seed=seed), play(env, policy)] for seed in (0, 1))
    expected = [first[0], second[0], first[1], second[1]]
    # A network rounds differently in a batch, and the flagship's episodes amplify that.
    tolerance = 1e-2 if name in ("ppo", "guided") else 1e-5
    assert -np.array(returns) == pytest.approx(expected, rel=tolerance)


def test_predict_resets_only_the_envs_that_start():
    policy, observations = load_policy("own:Counting", SMALL), np.ones((2, 100))
    _, state = policy.predict(observations)
    actions, _ = policy.predict(observations, state, np.array([True, False]))
    assert actions[:, 0] == pytest.approx([0.05, 0.1])
    assert policy.predict(observations)[0][:, 0] == pytest.approx([0.1, 0.15])
    assert policy.predict(observations[0])[0] == pytest.approx([0.05] * 9)


def test_predict_refuses_to_share_one_memory_between_envs():
    policy = load_policy("own:counting", SMALL)
    assert policy.predict(np.zeros((1, 100)))[0].shape == (1, 9)
    with pytest.raises(ValueError, match="cannot serve several"):
        policy.predict(np.zeros((2, 100)))
