"""`as_policy`: a user's function, object, model or team of them, as a policy that can be scored."""

import inspect
import os
import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import gymnasium as gym

from swarm_gym.common.checks import table
from swarm_gym.envs.observations import agent_names
from swarm_gym.policies.external.adapted import Adapted, Stated
from swarm_gym.policies.external.agents import (
    Agent,
    EachDefender,
    Function,
    Model,
    reset_of,
    users_code,
    with_own_memory,
)
from swarm_gym.policies.external.env_copies import pack
from swarm_gym.policies.external.normaliser import Normaliser, read_normaliser
from swarm_gym.policies.external.saved_model import Learner, marked
from swarm_gym.policies.external.wrapped import EnvCopy, Wrapped
from swarm_gym.policies.interface import Interface
from swarm_gym.policies.policy import Policy
from swarm_gym.scenario import Scenario, ScenarioLike, load_scenario
from swarm_gym.scenario.catalog import FLAGSHIP
from swarm_gym.scenario.shipped import warn_of
from swarm_gym.storage.files import blaming


def as_policy(
    act: Any,
    scenario: ScenarioLike | None = None,
    *,
    wrap: Callable[[Any], Any] | None = None,
    observation: str | None = None,
    action: str | None = None,
    normaliser: Any = None,
    batched: bool = False,
    per_defender: bool = False,
    told_theta: bool = False,
) -> Policy:
    """Make a policy of your own code, so that it can be scored.

    Args:
        act: A function from an observation to an action, an object or class with such an `act`,
            or a Stable-Baselines3 model or policy, which is copied as it is now. Or a dict or list
            with one of these for each agent of the PettingZoo env. Any `reset()` of the function
            or the object is called before each episode.
        scenario: What it is to play. By default a policy plays its own, and all else the flagship.
        wrap: Takes our env, and returns the Gymnasium env or `VecEnv` that `act` was trained on.
            A model that has an env brings its own wrappers, and needs none.
        observation: What it takes from our env: "state" or "features". By default a function takes
            "state", and a model what it was trained on.
        action: What it gives our env: "acceleration", which is a function's default, or "waypoint".
        normaliser: What its observations pass through first, as for `load_policy`.
        batched: Whether the function takes many rows at once, and returns an action for each.
        per_defender: Whether all defenders share it, each giving its own observation of the
            PettingZoo env and getting its own three numbers. A dict or list implies this.
        told_theta: Whether to call `act(observation, theta)`, with θ a dict of numbers, or of
            arrays if it is `batched`. Results mark such a policy, since the others must infer θ.
    """
    stated = Stated(observation, action, normaliser, wrap, per_defender, batched, told_theta)
    if scenario is None:
        scenario = act.scenario if isinstance(act, Policy) else FLAGSHIP
    policy = adapt(act, load_scenario(scenario), stated)
    if policy.name == Policy.name:
        policy.name = getattr(act, "__name__", policy.name)
    warn_of(policy.notes())
    return policy


def adapt(act: Any, scenario: Scenario, stated: Stated) -> Policy:
    act = _playable(act)
    if isinstance(act, Policy):
        stated.check_against(act := act.on(scenario))
        if stated.normaliser not in (None, act.interface.record()["normaliser"] or "none"):
            raise ValueError("it is a policy already, and does not take the stated normaliser.")
        if not stated.wrap:
            return act
    elif stated.per_defender and reset_of(act) and not stated.batched:
        act = [act] * scenario.defenders  # Each of them needs a memory.
    is_team = isinstance(act, Mapping | list | tuple)
    members = _by_defender(act, scenario) if is_team else [act]
    stated = replace(stated, per_defender=stated.per_defender or is_team)
    if stated.wrap:
        agents = [_agent(member, stated) for member in members]
        learners = [member for member in members if isinstance(member, Learner)]
        agent = EachDefender(agents) if is_team else agents[0]
        return _through_wrap(agent, learners, scenario, stated)
    policies = [_without_wrap(member, scenario, stated) for member in members]
    return _as_team(policies, scenario) if is_team else policies[0]


def _playable(act: Any) -> Any:
    """An instance for a class, and a copy for a Stable-Baselines3 model."""
    if isinstance(act, type):
        with users_code(act.__name__):
            act = act()
    sb3 = sys.modules.get("stable_baselines3.common.base_class")  # Any model has loaded it.
    model = getattr(act, "_orig_mod", act)  # This is what `torch.compile` was given.
    if sb3 and isinstance(model, sb3.BaseAlgorithm | sb3.BasePolicy):
        from swarm_gym.policies.external.sb3 import copy_of

        return copy_of(model)
    return act


def _by_defender(acts: Any, scenario: Scenario) -> list[Any]:
    names = agent_names(scenario)
    if isinstance(acts, Mapping):
        if missing := [name for name in names if name not in table("agent", acts, names)]:
            raise ValueError(f"There is no policy for {', '.join(missing)}.")
        acts = [acts[name] for name in names]
    if len(acts) != len(names):
        raise ValueError(f"There are {len(acts)} policies for {len(names)} defenders.")
    members: list[Any] = []
    for name, act in zip(names, acts, strict=True):
        with blaming(name):
            if isinstance(act := _playable(act), Policy):
                raise ValueError("it is a policy of the whole team already.")
            members.append(with_own_memory(act) if reset_of(act) and act in members else act)
    return members


def _agent(act: Any, stated: Stated, normaliser: Normaliser | None = None) -> Agent:
    if isinstance(act, Learner):
        return Model(act.predictor)
    function = act if callable(act) else getattr(act, "act", None)
    if hasattr(act, "forward") and inspect.ismethod(getattr(act, "act", None)):
        raise ValueError(
            "this torch module has both act and forward. Give the one that is to play."
        )
    if not callable(function):
        hint = " For a name or a file, use load_policy." * isinstance(act, str | os.PathLike)
        raise ValueError(
            "A policy is made of a function, an object with act(obs), or an SB3 model, and not "
            f"of a {type(act).__name__}.{hint}"
        )
    if reset := reset_of(function):
        try:
            inspect.signature(reset).bind()
        except TypeError:
            raise ValueError(
                f"its reset{inspect.signature(reset)} needs arguments, so its memory cannot be "
                "cleared between episodes. Give them defaults, or write a class around it with "
                "reset() and act(obs)."
            ) from None
    return Function(function, stated.batched, stated.told_theta, normaliser)


def _without_wrap(act: Any, scenario: Scenario, stated: Stated) -> Policy:
    if isinstance(act, Learner):
        from swarm_gym.policies.external.sb3 import policy_of

        return policy_of(act, scenario, stated)
    normaliser = read_normaliser(stated.normaliser)
    interface = Interface(
        stated.observation or "state",
        stated.action or "acceleration",
        normaliser=normaliser.source if normaliser else None,
        per_defender=stated.per_defender,
    )
    if normaliser:
        normaliser.check_size(interface.input_space(scenario).shape[0])
    policy = Adapted(scenario, _agent(act, stated, normaliser), interface)
    policy.bound_to = () if stated.per_defender else ("defenders",)  # Code may take any swarm.
    return policy


def _as_team(policies: Sequence[Policy], scenario: Scenario) -> Policy:
    agents = [policy.agent for policy in policies if type(policy) is Adapted]
    if len(agents) < len(policies):
        raise ValueError("A defender's model has wrappers of its own. Give the team's as wrap=.")
    interfaces = [policy.interface for policy in policies]
    kinds = [(each.observation, each.action, each.told) for each in interfaces]
    if others := [kind for kind in kinds if kind != kinds[0]]:
        raise ValueError(
            f"The defenders must share an observation and an action: {kinds[0]}, {others[0]}."
        )
    shown = next((each for each in interfaces if each.normaliser), interfaces[0])
    team = Adapted(scenario, EachDefender(agents), shown)
    team.bound_to = ("defenders", *max((policy.bound_to for policy in policies), key=len))
    return team


def _through_wrap(
    agent: Agent, learners: Sequence[Learner], scenario: Scenario, stated: Stated
) -> Policy:
    """Our env is made as is stated, or else as the models show, or else with its defaults."""
    spaces = [space for learner in learners for space in learner.marked_spaces()]
    keywords: dict[str, Any] = {
        "observation": stated.observation or marked("observation", *spaces) or "state",
        "action": stated.action or marked("action", *spaces) or "acceleration",
        "tell_theta": marked("told_theta", *spaces) or bool(learners and stated.told_theta),
    }
    ours: Any
    if stated.per_defender or marked("per_defender", *spaces):
        from swarm_gym.envs.parallel import parallel_env

        ours = parallel_env(scenario, **keywords)
    else:
        ours = gym.make(FLAGSHIP, scenario=scenario, **keywords)
        ours.np_random = gym.utils.seeding.np_random(0)[0]  # Wrappers draw from it.
    env = EnvCopy(pack(ours), stated.wrap)
    for learner in learners:
        learner.check_action(keywords["action"])
        for what, given, its in zip(
            ("observations", "actions"), env.spaces, learner.spaces, strict=True
        ):
            if (gym.spaces.flatdim(given), given.shape) != (gym.spaces.flatdim(its), its.shape):
                raise ValueError(
                    f"the wrapped env's {what} are {given.shape}, and the model's {its.shape}. "
                    f"wrap was given our env with {keywords}: observation=, action= and "
                    "told_theta= change that."
                )
        if learner.misses_normaliser(env.env) and stated.normaliser is None:
            raise ValueError(
                "it shows signs of a VecNormalize, and wrap makes none. Let wrap end with "
                "VecNormalize.load(path, envs). If it needs none, state the normaliser 'none'."
            )
    return Wrapped(scenario, agent, env)
