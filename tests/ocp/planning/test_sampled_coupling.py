"""Under `sampled` coupling, defenders share their luck, and the solver draws it too."""

import dataclasses
import warnings

import numpy as np
import pytest
from support.common import SCATTERED, random_controls

from swarm_gym import benchmark, load_policy, ocp, rl, simulate
from swarm_gym.jobs import make_executor

SAMPLED = SCATTERED.replace(coupling="sampled", prior={"lambda_A": (0.5, 1)})
TWIN = SAMPLED.replace(coupling="weighted")
CONTROLS = random_controls(SAMPLED)
BRIEFLY = {"nodes": 4, "search_steps": 4, "max_iterations": 0, "initial": CONTROLS}


def cage(**attributes):
    policy = load_policy("cage", SAMPLED)
    vars(policy).update(attributes)
    return policy


def costs(defenders, episodes, **keywords):
    results = benchmark.compare(defenders, SAMPLED, episodes, **keywords)
    return [row["costs"] for row in results["results"]]


def test_luck_follows_the_episode_whatever_the_batch():
    defenders = {"all": cage(), "threes": cage(shard_size=3), "singly": cage(one_at_a_time=True)}
    whole, threes, singly = costs(defenders, 10)
    assert whole == threes == singly
    assert costs({"fewer": cage()}, 4) == [whole[:4]]
    thetas = benchmark.theta_set(SAMPLED, "test", 10)
    assert benchmark.episode_costs(cage(), SAMPLED, thetas).tolist() == whole
    assert benchmark.episode_costs(cage(), SAMPLED, thetas, seed=1).tolist() != whole


@pytest.mark.slow
def test_luck_is_the_same_in_workers():
    with make_executor(2) as executor:
        assert costs({"a": cage(shard_size=2)}, 5, executor=executor) == costs({"a": cage()}, 5)


@pytest.mark.parametrize(
    "use",
    [
        lambda scenario: ocp.check(scenario, CONTROLS, nodes=4).gap,
        lambda scenario: ocp.sweep(scenario, {"h0": {"u": CONTROLS}}, 2)[0]["costs"]["u"],
        lambda scenario: ocp.sensitivity(scenario, CONTROLS)["rise_1"],
        lambda scenario: rl.TorchSimulator(scenario).scenario.coupling,
    ],
)
def test_gradients_come_from_the_twin_and_say_so(use):
    with pytest.warns(UserWarning, match="works on the 'weighted' twin"):
        assert np.array_equal(use(SAMPLED), use(TWIN))


@pytest.mark.slow
def test_a_plan_solved_with_luck_beats_the_twins_and_states_its_true_cost():
    settings = {"uncertain": [], "search_steps": 150, "max_iterations": 3}
    with warnings.catch_warnings(action="error"):
        ours, twins = (ocp.solve_swarm(scenario, **settings) for scenario in (SAMPLED, TWIN))
    own, borrowed = (simulate(SAMPLED, p.controls, [{}] * 4096).cost.mean() for p in (ours, twins))
    assert own < 0.9 * borrowed
    assert ours.cost == pytest.approx(own, rel=0.2)
    assert "weighted_twin" not in ours.solver


def test_a_plan_that_was_solved_on_the_twin_plays_either_scenario():
    plan = ocp.solve_swarm(SAMPLED, **BRIEFLY)
    dataclasses.replace(plan, solver=plan.solver | {"weighted_twin": True}).save("plan.npz")
    with warnings.catch_warnings(action="error"):
        assert (
            load_policy("plan.npz", SAMPLED).notes() == load_policy("plan.npz", TWIN).notes() == []
        )


@pytest.mark.slow
def test_gradient_training_works_on_the_twin():
    ocp.solve_swarm(SAMPLED, checkpoint="plan.npz", **BRIEFLY)
    recipe = rl.Recipe(steps=0, guide="plan.npz", gradient_steps=2, validation_episodes=2)
    with pytest.warns(UserWarning, match="The gradient phase works on the 'weighted' twin"):
        assert rl.train(SAMPLED, recipe, seed=0, out="run").made_for == SAMPLED


@pytest.mark.parametrize(
    "command",
    [
        "check cage --nodes 2",
        "sweep cage --points 2 --uncertain h0",
        "sensitivity cage --samples 2",
    ],
)
def test_commands_say_it_once(cli, tmp_path, command):
    (tmp_path / "mine.toml").write_text(
        "coupling = 'sampled'\nattackers = 4\ndefenders = 2\nhorizon = 4"
    )
    assert cli(*command.split(), "--scenario", "mine.toml").err.count("'weighted' twin") == 1
