"""`as_policy`: a user's function, object, model or team of them, as a policy that can be scored."""

import dataclasses
import os
import sys
from collections.abc import Callable, Mapping
from typing import Any

import gymnasium as gym

from swarm_gym.common.checks import table
from swarm_gym.envs.observations import agent_names
from swarm_gym.envs.telling import without_theta
from swarm_gym.policies.external.adapted import Adapted, Stated
from swarm_gym.policies.external.agents import (
    Agent,
    EachDefender,
    Function,
    Model,
    check_reset,
    reset_of,
    users_code,
)
from swarm_gym.policies.external.env_copies import layers, pack
from swarm_gym.policies.external.normaliser import is_unused, read_normaliser
from swarm_gym.policies.external.saved_model import Learner, marked
from swarm_gym.policies.external.wrapped import Table, Wrapped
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
        act: A function from an observation to an action, an object with such an `act`, or a
            Stable-Baselines3 model or policy, which is copied as it is now. Or a dict or list with
            one of these for each agent of the PettingZoo env. Any `reset()` of the function or the
            object is called before each episode.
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

    Raises:
        ValueError: If it does not fit the scenario, if it does not show what it was trained behind,
            or if it contradicts what is stated.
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
    if isinstance(act, Policy) and not stated.wrap:
        stated.check_against(act.interface)
        if stated.told_theta and not act.told_theta:
            raise ValueError("This is a policy already, and is not told θ.")
        return act.on(scenario)
    if isinstance(act, Mapping | list | tuple):
        return _for_each(act, scenario, dataclasses.replace(stated, per_defender=True))
    if learner := _learner(act):
        from swarm_gym.policies.external.sb3 import policy_of

        if stated.wrap:
            return _through_wrap(Model(learner.predictor), scenario, stated, learner.spaces)
        return policy_of(learner, scenario, stated)
    if isinstance(act, Policy):
        act, stated = act.on(scenario), dataclasses.replace(stated, told_theta=act.told_theta)
    agent: Agent = _function(act, stated)
    if stated.per_defender and reset_of(act) and not stated.batched:
        agent = EachDefender([agent, *(agent.twin() for _ in range(scenario.defenders - 1))])
        return _of_functions(agent, scenario, stated, bound=True)
    return _of_functions(agent, scenario, stated, bound=not stated.per_defender)


def _learner(act: Any) -> Learner | None:
    sb3 = sys.modules.get("stable_baselines3.common.base_class")  # Any model has loaded it.
    model = getattr(act, "_orig_mod", act)  # This is what `torch.compile` was given.
    if sb3 and isinstance(model, sb3.BaseAlgorithm | sb3.BasePolicy):
        from swarm_gym.policies.external.sb3 import copy_of

        return copy_of(model)
    return act if isinstance(act, Learner) else None


def _function(act: Any, stated: Stated) -> Function:
    if isinstance(act, Policy) and stated.per_defender:
        raise ValueError("This policy steers the whole team, not one defender.")
    function = act if callable(act) else getattr(act, "act", None)
    if not callable(function):
        hint = " For a name or a file, use load_policy." * isinstance(act, str | os.PathLike)
        raise ValueError(
            "A policy is made of a function, an object with act(obs), or an SB3 model, and not "
            f"of a {type(act).__name__}.{hint}"
        )
    check_reset(function)
    normaliser = None if stated.normaliser is None else read_normaliser(stated.normaliser)
    return Function(function, stated.batched, stated.told_theta, normaliser)


def _of_functions(agent: Agent, scenario: Scenario, stated: Stated, bound: bool) -> Policy:
    """If `bound`, it cannot play another number of defenders."""
    if stated.wrap:
        return _through_wrap(agent, scenario, stated)
    normaliser = agent.normaliser
    interface = Interface(
        stated.observation or "state",
        stated.action or "acceleration",
        normaliser=normaliser.source if normaliser else None,
        per_defender=stated.per_defender,
    )
    if normaliser:
        normaliser.check_size(interface.input_space(scenario).shape[0])
    policy = Adapted(scenario, agent, interface)
    policy.told_theta = bool(stated.told_theta)
    policy.bound_to = ("defenders",) * bound
    return policy


def _for_each(acts: Any, scenario: Scenario, stated: Stated) -> Policy:
    names = agent_names(scenario)
    if not isinstance(acts, Mapping):
        if len(acts) != len(names):
            raise ValueError(f"There are {len(acts)} policies for {len(names)} defenders.")
        acts = dict(zip(names, acts, strict=True))
    if missing := [name for name in names if name not in table("agent", acts, names)]:
        raise ValueError(f"There is no policy for {', '.join(missing)}.")
    agents: list[Agent] = []
    members = []
    for index, name in enumerate(names):
        with blaming(name):
            learner = _learner(act := acts[name])
            if learner and not stated.wrap:
                members.append(member := adapt(learner, scenario, stated))
                if not isinstance(member, Adapted):
                    raise ValueError("it has wrappers of its own. Give the team's as wrap=.")
                agents.append(member.agent)
                continue
            agent = Model(learner.predictor) if learner else _function(act, stated)
            is_repeated = reset_of(act) and any(act == acts[other] for other in names[:index])
            agents.append(agent.twin() if is_repeated else agent)
    team = EachDefender(agents)
    if not members:
        return _of_functions(team, scenario, stated, bound=True)
    shared = {(each.interface.observation, each.interface.action) for each in members}
    if len(members) < len(names):
        shared.add((stated.observation or "state", stated.action or "acceleration"))
    told = [each.told for each in members if isinstance(each, Adapted)]
    if len(shared) > 1 or any(each != told[0] for each in told):
        raise ValueError(
            f"The defenders must share an observation and an action: {sorted(shared)}."
        )
    source = team.normaliser.source if team.normaliser else None
    interface = Interface(*shared.pop(), normaliser=source, per_defender=True)
    policy = Adapted(scenario, team, interface, told[0])
    policy.bound_to = tuple(dict.fromkeys(["defenders", *policy.bound_to]))
    return policy


def _through_wrap(
    agent: Agent, scenario: Scenario, stated: Stated, spaces: tuple[Any, ...] = ()
) -> Policy:
    """Our env is made as is stated, or as the marks on a model's `spaces` say."""
    told = without_theta(spaces[0])[1] if spaces else {}
    keywords: dict[str, Any] = {
        "observation": stated.observation or marked("observation", *spaces) or "state",
        "action": stated.action or marked("action", *spaces) or "acceleration",
        "tell_theta": told or bool(spaces and stated.told_theta),
    }
    env: Any
    if stated.per_defender or marked("per_defender", *spaces):
        from swarm_gym.envs.parallel import parallel_env

        env = parallel_env(scenario, **keywords)
    else:
        env = gym.make(FLAGSHIP, scenario=scenario, **keywords)
        env.np_random = gym.utils.seeding.np_random(0)[0]  # Wrappers draw from it.
    packed = pack(env)
    with users_code(getattr(stated.wrap, "__name__", "wrap")):
        table = Table(packed, stated.wrap, None)
    _check_wrapped(table, spaces, keywords)
    policy = Wrapped(scenario, agent, packed, stated.wrap, table)
    policy.told_theta |= bool(stated.told_theta)
    return policy


def _check_wrapped(table: Table, spaces: tuple[Any, ...], keywords: Mapping[str, Any]) -> None:
    if table.rows not in (1, table.batches[0].scenario.defenders):
        raise ValueError(f"wrap must return one env, and gave {table.rows}.")
    for layer in layers(table.env):
        statistics = vars(layer).get("obs_rms")
        if hasattr(statistics, "var") and is_unused(statistics):
            raise ValueError(
                f"wrap makes a {type(layer).__name__} that has no statistics. Load those of "
                "training into it."
            )
    for what, ours, its in zip(("observations", "actions"), table.spaces(), spaces, strict=False):
        if (gym.spaces.flatdim(ours), ours.shape) != (gym.spaces.flatdim(its), its.shape):
            raise ValueError(
                f"the wrapped env's {what} are {ours.shape}, and the model's {its.shape}. wrap was "
                f"given our env with {keywords}: observation=, action= and told_theta= change that."
            )
    if spaces and marked("action", spaces[1]) not in (None, keywords["action"]):
        raise ValueError(f"its action is not {keywords['action']!r}, as stated.")
