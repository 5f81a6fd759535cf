"""Training, the sets of θ, episodes, sweeps and the report from Python, as the scripts use them."""

import importlib
import pkgutil
from pathlib import Path
from types import ModuleType

import gymnasium as gym
import numpy as np
import pytest
from PIL import Image
from support.common import DATA, FLAGSHIP, ROOT, SMALL

import swarm_gym
from swarm_gym import benchmark, load_plan, load_policy, rl, simulate, viz

PUBLIC = ["swarm_gym", *(f"swarm_gym.{p}" for p in "benchmark jobs ocp rl scenario viz".split())]  # noqa: SIM905
TINY = rl.Recipe(steps=128, envs=8, group=2, width=8, validations=1, validation_episodes=4)


@pytest.mark.parametrize("part", PUBLIC)
def test_no_public_name_is_missing_or_hidden_by_a_module(part):
    names = importlib.import_module(part).__all__
    assert [n for n in names if isinstance(pkgutil.resolve_name(f"{part}:{n}"), ModuleType)] == []


@pytest.mark.slow
def test_training_from_python_keeps_a_run_and_destroys_none():
    phases = set()
    policy = rl.train(SMALL, TINY, seed=3, out="runs/mine", progress=lambda p, *_: phases.add(p))
    assert phases == {"seed 3 ppo"}
    thetas = benchmark.theta_set(SMALL, "validation", 4)
    for each in (policy, "runs/mine/seed-3/best.npz", rl.train(SMALL, TINY, seed=3)):
        cost = benchmark.episode_costs(each, SMALL, thetas).mean()
        assert cost == policy.training["chosen"]["cost"]
    assert [path.name for path in Path().iterdir()] == ["runs"]
    with pytest.raises(ValueError, match="resume=True or force=True"):
        rl.train(SMALL, TINY, seed=3, out="runs/mine")
    with pytest.raises(ValueError, match="recipe must be a Recipe"):
        rl.train(SMALL, {"steps": 1})


def test_the_set_of_thetas_is_the_one_that_compare_plays():
    scenario = SMALL.replace(coupling="sampled")
    results = benchmark.compare({"cage": "cage"}, scenario, 5, split="validation", seed=2)
    thetas = benchmark.theta_set(scenario, "validation", 5, seed=2)
    assert {name: [theta[name] for theta in thetas] for name in thetas[0]} == results["thetas"]
    (row,) = results["results"]
    assert benchmark.episode_costs("cage", scenario, thetas, seed=2).tolist() == row["costs"]
    assert benchmark.estimate(row["costs"]) == (row["cost"], row["cost_low"], row["cost_high"])


def test_results_have_the_keys_of_their_types():
    results = benchmark.compare({"cage": "cage"}, SMALL, 2, baseline="cage", stress=True)
    assert results.keys() == benchmark.Results.__annotations__.keys() - {"checks"}
    of_other_rows = {"losses", "seeds", "seed_costs", "published", "worst_case"}
    assert results["results"][0].keys() == benchmark.Score.__annotations__.keys() - of_other_rows


@pytest.mark.slow
def test_a_report_takes_what_compare_took_or_saved_results_alone():
    defenders = {"plan": load_plan(DATA / "plan-1.npz"), "still": lambda _: [0] * 9, "cage": "cage"}
    results = benchmark.compare(defenders, SMALL, 4)
    page = benchmark.write_report("out", results, defenders).read_text("utf-8")
    assert "<h2>Replay" in page
    assert "<h2>Hamiltonian" in page
    saved = benchmark.load_results(DATA / "results-1.json")
    page = benchmark.write_report("saved", saved).read_text("utf-8")
    assert benchmark.ranking_table(saved)[1][1] in page
    assert "<script" not in page
    with pytest.raises(ValueError, match="rank plan, still, but"):
        benchmark.write_report("out", results, {"cage": "cage"})
    with pytest.raises(ValueError, match="leave out the episodes"):
        benchmark.write_report("out", benchmark.without_episodes(results))
    assert benchmark.load_results("out/results.json") == results


def test_a_recorded_episode_replays_in_the_env_and_is_drawn():
    scenario = SMALL.replace(effort=0.01)
    episode = benchmark.record_episode("interceptor", scenario, {"d0": 0.7})
    assert episode.theta == scenario.priors.nominal | {"d0": 0.7}
    runs = simulate(scenario, episode.controls, [episode.theta])
    assert episode.cost == pytest.approx(runs.cost[0], rel=1e-12)
    env = gym.make(FLAGSHIP, scenario=scenario)
    seen = [env.reset(options={"theta": episode.theta})[0]]
    seen += [env.step(control)[0] for control in episode.controls]
    viz.write_movie("recorded.png", episode)
    viz.write_movie("own.png", swarm_gym.view(seen, scenario))
    assert np.array_equal(Image.open("recorded.png"), Image.open("own.png"))


@pytest.mark.parametrize("env_id", swarm_gym.ENV_IDS)
def test_every_shipped_defender_is_listed_and_loads(env_id):
    names = benchmark.shipped_defenders(env_id)
    files = (ROOT / "swarm_gym" / "policies" / "shipped" / env_id).glob("*.npz")
    assert set(names) == {"hold", "cage", "interceptor", *(path.stem for path in files)}
    assert [load_policy(name, env_id).name for name in names] == names
