import gymnasium as gym
import numpy as np
import pytest
import torch
from support.common import FLAGSHIP, SMALL

from swarm_gym import parallel_env, view

PARTS = ("position", "velocity", "survival")
NAMES = [f"{side}_{part}" for side in ("attacker", "defender") for part in PARTS]


def fought(scenario, **keywords):
    envs = gym.make_vec(FLAGSHIP, 2, scenario=scenario, **keywords)
    envs.reset(seed=0)
    return envs, np.array([envs.step(np.full(envs.action_space.shape, 0.1))[0] for _ in range(5)])


@pytest.mark.parametrize("name", [*NAMES, "hvu_survival", "time"])
def test_a_view_has_the_names_of_the_state(name):
    envs, seen = fought(SMALL)
    expected = np.float32(getattr(envs.state[1], name))
    assert np.array_equal(getattr(view(seen, SMALL), name)[-1, 1], expected)
    for one in (seen[-1, 1], seen[-1, 1].tolist(), torch.tensor(seen[-1, 1])):
        assert np.array_equal(getattr(view(one, SMALL), name), expected)


def test_a_view_of_a_tensor_keeps_its_gradient():
    seen = torch.zeros(772, requires_grad=True)
    view(seen, FLAGSHIP).defender_position.sum().backward()
    assert seen.grad.nonzero().ravel().tolist() == list(range(700, 730))


def test_features_are_refused_even_where_they_have_the_states_size():
    alike = SMALL.replace(attackers=8, defenders=2)
    state, features = (fought(alike, observation=kind)[1] for kind in ("state", "features"))
    assert state.shape == features.shape
    assert view(state, alike).time[:, 0].tolist() == [1, 2, 3, 4, 5]
    own = parallel_env(SMALL, observation="features").reset()[0]["defender_0"]
    for seen, scenario in [(features, alike), (features[0, 0], alike), (own, SMALL)]:
        with pytest.raises(ValueError, match="holds features"):
            view(seen, scenario)


def test_another_scenarios_observation_is_refused():
    with pytest.raises(ValueError, match=r"100 attackers.*772\), not \(100,\)"):
        view(np.zeros(100), FLAGSHIP)
