"""A policy's file names its kind of network, and each layer must have that kind's shape."""

import numpy as np
import pytest
from support.common import DATA, FLAGSHIP, RANDOM

from swarm_gym import load_policy
from swarm_gym.storage.files import read_archive, write_archive

KINDS = [
    ("ppo", RANDOM, "attention"),
    ("recurrent-ppo", "SwarmDefenseFog-v0", "mlp"),
    ("guided", FLAGSHIP, "team"),
]


@pytest.mark.parametrize(("name", "env_id", "kind"), [*KINDS, (DATA / "policy-1.npz", None, "mlp")])
def test_a_saved_policy_names_its_kind(name, env_id, kind):
    load_policy(name, env_id).save("saved.npz")
    assert read_archive("saved.npz", "policy")[0]["network"] == kind


@pytest.mark.parametrize(("name", "env_id", "kind"), KINDS)
def test_no_array_of_another_shape_is_broadcast(name, env_id, kind):
    load_policy(name, env_id).save("saved.npz")
    header, archive = read_archive("saved.npz", "policy")
    arrays = dict(archive)
    for index, (key, array) in enumerate(arrays.items()):
        write_archive(f"{index}.npz", header, arrays | {key: array[:1]})
        with pytest.raises(ValueError, match="must have shape"):
            load_policy(f"{index}.npz")
    write_archive("more.npz", header, arrays | {"spare.bias": np.zeros(3)})
    with pytest.raises(ValueError, match=f"{kind} network has no spare.bias"):
        load_policy("more.npz")
