"""Every tool works with a user's model, and what it saves opens without the user's module."""

import importlib
import json
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch
from distributed import LocalCluster
from gymnasium.envs.registration import EnvSpec
from support.common import DATA, FLAGSHIP, SMALL, play, random_controls, run_python
from support.custom_models import LOPSIDED, morse

import swarm_gym
from swarm_gym import load_plan, load_policy, load_scenario, ocp, simulate
from swarm_gym.benchmark import compare, load_results
from swarm_gym.cli import app
from swarm_gym.jobs import make_executor
from swarm_gym.rl import TorchSimulator
from swarm_gym.scenario import Constants

pytestmark = pytest.mark.slow

SCENARIO = SMALL.replace(model=morse())
ENV_ID = "SwarmDefenseSmall-v0"
MINE = "--env", ENV_ID, "--model", "their_swarm:model"


@pytest.fixture
def module():
    path = Path("their_swarm.py")
    path.write_text("from support.custom_models import morse\nmodel = morse()\n")
    importlib.invalidate_caches()
    yield path
    sys.modules.pop("their_swarm", None)


@pytest.mark.parametrize("observation", ["state", "features"])
def test_every_shell_plays_the_same_episode(observation):
    controls, theta = random_controls(SCENARIO), {"push": 0.7, "reach": 0.9}
    options = {"theta": SCENARIO.priors.nominal | theta}
    expected = simulate(SCENARIO, controls, [theta]).cost[0]
    keywords = {"scenario": SCENARIO, "observation": observation}

    spec = EnvSpec.from_json(gym.make(FLAGSHIP, **keywords).spec.to_json())
    env = gym.make(spec)
    assert env.unwrapped.scenario == SCENARIO
    env.reset(options=options)
    assert -sum(env.step(u.ravel())[1] for u in controls) == pytest.approx(expected, abs=1e-12)

    batch = gym.make_vec(FLAGSHIP, 2, precision="float32", **keywords)
    batch.reset(options=options)
    costs = -sum(batch.step(np.tile(u.ravel(), (2, 1)))[1] for u in controls)
    assert costs == pytest.approx(expected, abs=1e-4)

    team = swarm_gym.parallel_env(**keywords)
    team.reset(options=options)
    agents = team.possible_agents
    cost = -sum(team.step(dict(zip(agents, u, strict=True)))[1][agents[0]] for u in controls)
    assert cost == pytest.approx(expected, abs=1e-12)


def test_mpc_beats_holding_still():
    env = gym.make(FLAGSHIP, scenario=SCENARIO)
    held, planned = (play(env, load_policy(name, SCENARIO), seed=0) for name in ("hold", "mpc"))
    assert planned < held / 2


def test_torch_differentiates_a_step():
    scenario = SMALL.replace(
        attackers=3, defenders=2, model=LOPSIDED, coupling="weighted", constants=Constants(ramp=1)
    )
    physics, thetas = TorchSimulator(scenario), torch.tensor(scenario.theta_rows([{}]))
    controls = torch.tensor(random_controls(scenario)[:1])
    state = physics.step(physics.start(thetas), controls, thetas)

    def step(motion, controls, thetas):
        return physics.step(torch.cat([motion, state[:, -1:]], 1), controls, thetas)

    inputs = [each.clone().requires_grad_() for each in (state[:, :-1], controls, thetas)]
    assert torch.autograd.gradcheck(step, inputs)


def test_the_symbolic_back_end_solves_it():
    tiny = SCENARIO.replace(attackers=3, defenders=1, effort=0.01)
    plan = ocp.solve_swarm(tiny, [], backend="symbolic", search_steps=0, max_iterations=5)
    assert plan.cost == pytest.approx(simulate(tiny, plan.controls).cost[0], abs=1e-8)
    assert plan.cost < simulate(tiny, np.zeros(tiny.control_shape)).cost[0]


def test_workers_and_dask_give_the_same_costs():
    def costs(executor):
        defenders = {"cage": load_policy("cage", SCENARIO)}
        return compare(defenders, SCENARIO, 8, executor=executor)["results"][0]["costs"]

    expected = costs(None)
    with make_executor(2) as executor:
        assert costs(executor) == expected
    place = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=1, threads_per_worker=1, **place) as cluster,
        make_executor(scheduler=cluster.scheduler_address) as executor,
    ):
        assert costs(executor) == expected


def test_another_process_runs_a_stored_model_without_compiling_or_casadi():
    scenario = load_scenario(DATA / "scenario-2-model.toml")
    expected = simulate(scenario, np.zeros(scenario.control_shape)).cost[0]
    program = """
import sys, numpy, swarm_gym
scenario = swarm_gym.load_scenario(sys.argv[1])
print(swarm_gym.simulate(scenario, numpy.zeros(scenario.control_shape)).cost[0])
assert "casadi" not in sys.modules
"""
    done = run_python("-c", program, DATA / "scenario-2-model.toml")
    assert float(done.stdout) == expected
    assert "compiling" not in done.stderr


def test_the_commands_take_a_model_and_their_files_outlive_its_module(cli, module):
    quick = "--search-steps", 5, "--max-iterations", 2
    cli("solve", *MINE, "--uncertain", "push", "--nodes", 3, *quick, "--out", "plan.npz")
    (run,) = cli.json("train", *MINE, "--steps", 64, "--out", "trained")["runs"]
    cli("evaluate", "plan.npz", run["path"], "cage", *MINE, "--episodes", 8, "--out", "scores")
    cli("render", "cage", *MINE, "--theta", "push=1", "--out", "episode.png")
    swept = cli.json("sweep", "cage", *MINE, "--uncertain", "reach", "--points", 3)
    ranked = cli.json("sensitivity", "cage", *MINE, "--samples", 4)
    assert {row["name"] for row in ranked["parameters"]} == {"push", "reach", "lambda_A", "sigma_A"}
    assert cli.json("check", "cage", *MINE, "--uncertain", "reach")["uncertain"] == ["reach"]

    module.unlink()
    del sys.modules["their_swarm"]
    assert cli.json("check", "plan.npz")["uncertain"] == ["push"]
    tables = [swept, ranked, load_results("scores/results.json")]
    stored = [load_scenario(json.loads(json.dumps(each["scenario"]))) for each in tables]
    stored += [load_plan("plan.npz").scenario, load_policy(run["path"]).scenario]
    assert [scenario.model for scenario in stored] == [morse()] * 5
    stored_too = load_scenario(ENV_ID).replace(model=morse())
    (checkpoint,) = Path("trained").rglob("*.zip")
    assert load_policy(checkpoint, stored_too).made_for == stored_too
    assert "their_swarm" not in sys.modules


def test_every_command_with_a_scenario_takes_a_model():
    from typer.main import get_command

    for name, command in get_command(app).commands.items():
        options = {option.name for option in command.params}
        assert ("model" in options) == ("scenario" in options), name


def test_a_files_prior_may_name_the_parameters_of_the_model(cli, module):
    Path("s.toml").write_text("attackers = 4\nhorizon = 2\n[prior]\npush = 0.25\n")
    mine = "--scenario", "s.toml", "--model", "their_swarm:model"
    assert cli.json("render", "hold", *mine, "--out", "e.png")["theta"]["push"] == 0.25


def test_the_working_folder_comes_before_a_module_of_the_same_name(cli, module):
    module.rename("code.py")
    drawn = cli.json("render", "hold", "--env", ENV_ID, "--model", "code:model", "--out", "e.png")
    assert "push" in drawn["theta"]


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("their_swarm.py", "--model takes MODULE:NAME"),
        ("absent:model", "Cannot import absent:model: No module named 'absent'"),
        ("their_swarm:modle", "has no attribute 'modle'"),
        ("their_swarm:morse", "must be a swarm_gym.SwarmModel, but is a function"),
    ],
)
def test_a_bad_model_option_is_explained(cli, module, name, cause):
    assert cause in cli("solve", "--model", name, code=2).err
