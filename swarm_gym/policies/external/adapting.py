"""`as_policy`: a user's function, model or team of them, as a policy on the default spaces."""

import dataclasses
import os
import sys
from collections.abc import Mapping
from typing import Any, cast

from swarm_gym.common.checks import table
from swarm_gym.envs.observations import agent_names
from swarm_gym.policies.external.actors import Actor, ActorForEach
from swarm_gym.policies.external.callables import (
    CallablePolicy,
    Calling,
    independent_copy,
    reset_of,
)
from swarm_gym.policies.interface import Stated
from swarm_gym.policies.policy import Policy
from swarm_gym.scenario import Scenario, ScenarioLike, load_scenario
from swarm_gym.scenario.catalog import FLAGSHIP
from swarm_gym.scenario.shipped import warn_of
from swarm_gym.storage.files import blaming


def as_policy(
    act: Any,
    scenario: ScenarioLike | None = None,
    *,
    observation: str | None = None,
    action: str | None = None,
    batched: bool = False,
    per_defender: bool = False,
    told_theta: bool = False,
    normaliser: Any = None,
) -> Policy:
    """Make a policy of your own code, so that it plays the default env and can be scored.

    Args:
        act: A function from an observation to an action, or a Stable-Baselines3 model or policy,
            which is copied as it is now, or a dict or list with one of these for each agent of the
            PettingZoo env. A `reset()` of the function, or of the object whose method it is, is
            called before each episode.
        scenario: What it is to play. By default a policy plays its own, and all else the flagship.
        observation: What it takes: "state" or "features". By default a function takes "state",
            and a model what it was trained on.
        action: What it returns: "acceleration", which is a function's default, or "waypoint".
        batched: Whether the function takes many rows at once, and returns an action for each.
        per_defender: Whether all defenders share it, each giving its own observation of the
            PettingZoo env and getting its own three numbers. A dict or list implies this.
        told_theta: Whether to call `act(observation, theta)`, with θ a dict of numbers, or of
            arrays if it is `batched`. Results mark such a policy, since the others must infer θ.
        normaliser: What its observations pass through first, as for `load_policy`. A model's own
            `VecNormalize` need not be given.

    Returns:
        A policy from default observations, one or a batch, to default actions.

    Raises:
        ValueError: If a model does not fit the scenario, if its interface can be neither known nor
            safely assumed, or if it contradicts what is stated.
    """
    stated = Stated(observation, action, normaliser, per_defender or None)
    if scenario is None:
        scenario = act.scenario if isinstance(act, Policy) else FLAGSHIP
    policy = adapt(act, load_scenario(scenario), stated, Calling(batched, told_theta))
    if not isinstance(act, Policy) and policy.name == Policy.name:
        policy.name = getattr(act, "__name__", policy.name)
    warn_of(policy.notes())
    return policy


def adapt(act: Any, scenario: Scenario, stated: Stated, calling: Calling) -> Policy:
    if isinstance(act, Policy):
        stated.check_against(act.interface)
        if calling.told_theta and not act.told_theta:
            raise ValueError("This is a policy already, and is not told θ.")
        return act.on(scenario)
    if isinstance(act, Mapping | list | tuple):
        return _for_each(_in_agents_order(act, scenario), scenario, stated, calling)
    if stated.per_defender and reset_of(act) and not calling.batched:
        return _for_each([act] * scenario.defenders, scenario, stated, calling)
    return _actor(act, scenario, stated, calling)


def _in_agents_order(acts: Any, scenario: Scenario) -> list[Any]:
    names = agent_names(scenario)
    if not isinstance(acts, Mapping):
        if len(acts) != len(names):
            raise ValueError(f"There are {len(acts)} policies for {len(names)} defenders.")
        return list(acts)
    given = table("agent", acts, names)
    if missing := [name for name in names if name not in given]:
        raise ValueError(f"There is no policy for {', '.join(missing)}.")
    return [given[name] for name in names]


def _for_each(acts: list[Any], scenario: Scenario, stated: Stated, calling: Calling) -> Policy:
    members = []
    stated = dataclasses.replace(stated, per_defender=True)
    for k, (name, act) in enumerate(zip(agent_names(scenario), acts, strict=True)):
        if reset_of(act) and act in acts[:k]:
            act = independent_copy(act, "This", f"{len(acts)} defenders")
        with blaming(name):
            members.append(cast(Actor, _actor(act, scenario, stated, calling)))
    return ActorForEach(scenario, members)


def _actor(act: Any, scenario: Scenario, stated: Stated, calling: Calling) -> Policy:
    # SB3 is loaded already if this is one of its models.
    sb3 = sys.modules.get("stable_baselines3.common.base_class")
    model = getattr(act, "_orig_mod", act)  # This is what `torch.compile` was given.
    if sb3 and isinstance(model, sb3.BaseAlgorithm | sb3.BasePolicy):
        from swarm_gym.policies.external.sb3 import SB3Policy

        read = SB3Policy.of_model(scenario, model, stated)
        if calling.told_theta and not read.told_theta:
            raise ValueError("A model cannot be told θ unless it was trained with tell_theta.")
        return read
    if isinstance(act, Policy):
        raise ValueError("This policy steers the whole team, not one defender.")
    if not callable(act):
        hint = " For a name or a file, use load_policy." * isinstance(act, str | os.PathLike)
        raise ValueError(
            f"A policy is made of a function or an SB3 model, not a {type(act).__name__}.{hint}"
        )
    policy = CallablePolicy(scenario, act, stated.or_defaults(scenario), calling)
    if not stated.per_defender:
        policy.bound_to = ("defenders",)
        policy.why_bound = "It gives the whole team's action. Call as_policy for that scenario."
    return policy
