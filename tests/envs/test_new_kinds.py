"""A kind of observation or action is one class and its entry in a table."""

import numpy as np
import pytest
import torch
from gymnasium import spaces
from support.common import SMALL, random_controls
from support.shells import SB3, Single, Vector

from swarm_gym import parallel_env, rl
from swarm_gym.envs.actions import ACTIONS, ActionKind
from swarm_gym.envs.observations import OBSERVATIONS, FullState


class Doubled(FullState):
    name = "doubled"

    def observe(self, seen, horizon):
        return 2 * seen.vector


class NumPyOnly(FullState):
    name = "numpy"

    def observe(self, seen, horizon):
        return np.concatenate([seen.vector], -1)


class Planar(ActionKind):
    name = "planar"

    def space(self, defenders):
        return spaces.Box(-1, 1, (2 * defenders,))

    def controls(self, actions, seen, scenario):
        return actions.reshape(len(actions), -1, 2) @ np.eye(2, 3)


@pytest.fixture(autouse=True)
def new_kinds(monkeypatch):
    for table, kind in ((OBSERVATIONS, Doubled), (OBSERVATIONS, NumPyOnly), (ACTIONS, Planar)):
        monkeypatch.setitem(table, kind.name, kind())


ACTION = random_controls(SMALL)[0, :, :2]
CONTROLS = np.column_stack([ACTION, np.zeros(3)])


def after_a_step(env, action):
    env.reset(0, {"theta": SMALL.priors.nominal})
    return env.step(action).observation


@pytest.mark.parametrize("shell", [Single, Vector, SB3])
def test_every_env_takes_new_kinds(shell):
    new = after_a_step(shell(SMALL, observation="doubled", action="planar"), ACTION)
    np.testing.assert_array_equal(new, 2 * after_a_step(shell(SMALL), CONTROLS))


def test_a_team_takes_an_action_of_another_size():
    team = parallel_env(SMALL, action="planar")
    team.reset(options={"theta": SMALL.priors.nominal})
    team.step(dict(zip(team.agents, ACTION, strict=True)))
    np.testing.assert_array_equal(team.state(), after_a_step(Single(SMALL), CONTROLS))


@pytest.mark.parametrize("needs_gradient", [False, True])
def test_torch_gives_a_new_observation_or_refuses_it(needs_gradient):
    physics = rl.TorchSimulator(SMALL)
    controls = torch.tensor(CONTROLS[None], requires_grad=needs_gradient)
    state = physics.step(physics.start({}), controls, {})
    seen = physics.observe(state, "doubled")
    assert seen.requires_grad == needs_gradient
    expected = after_a_step(Single(SMALL, observation="doubled"), CONTROLS)
    np.testing.assert_allclose(seen[0].detach(), expected, rtol=1e-6)
    with pytest.raises(ValueError, match="'numpy' does not work on tensors"):
        physics.observe(state, "numpy")


def test_the_team_network_refuses_a_kind_that_it_would_misread():
    with pytest.raises(ValueError, match="is neither"):
        rl.TeamExtractor(Single(SMALL, observation="doubled").env.observation_space, 3)
