"""`load_policy`: any defender, by name or by path."""

import os
import pkgutil
import re
from pathlib import Path

from swarm_gym._checks import one_of, require_extra
from swarm_gym._files import PathLike, read_archive
from swarm_gym._shipped import PLANS, POLICIES, find_shipped, shipped_path
from swarm_gym.ocp.planning.formations import fly_to
from swarm_gym.ocp.planning.plan import load_plan
from swarm_gym.policies.base import CallablePolicy, Policy
from swarm_gym.policies.mpc import MPC
from swarm_gym.policies.network import NetworkPolicy
from swarm_gym.policies.replay import PlanReplay
from swarm_gym.policies.scripted import SCRIPTED
from swarm_gym.scenario import Scenario, ScenarioLike, load_scenario
from swarm_gym.scenario.starts import sphere

NAMES = (*SCRIPTED, *PLANS, "mpc", *POLICIES)


def load_policy(name: PathLike, scenario: ScenarioLike | None = None) -> Policy:
    """Load a shipped name, a plan or policy file (.npz), an SB3 zip, or "module:callable".

    An SB3 zip runs pickle when it is loaded. Without a `scenario`, an .npz file is loaded for its
    own, and everything else for `SwarmDefense-v0`.
    """
    wanted = None if scenario is None else load_scenario(scenario)
    chosen = wanted or load_scenario()
    if not isinstance(name, str | os.PathLike):
        raise ValueError(f"A policy is given by its name or path, got {name!r}.")
    path = Path(name)
    if isinstance(name, str):
        if name in NAMES:
            return _named(name, chosen)
        if not path.exists() and re.fullmatch(r"[\w.]+:[\w.]+", name):
            return _imported(name, chosen)
        if not (path.exists() or path.suffix or len(path.parts) > 1):
            one_of("defender", name, NAMES)
    if path.suffix == ".zip" and path.exists():
        require_extra("stable_baselines3", "train")
        from swarm_gym.policies.sb3 import SB3Policy

        return SB3Policy(chosen, path)
    header, _ = read_archive(path)
    if isinstance(header, dict) and header.get("kind") == "plan":
        plan = load_plan(path, wanted)
        return PlanReplay(wanted or plan.scenario, plan)
    return NetworkPolicy.load(path, wanted)


def _named(name: str, scenario: Scenario) -> Policy:
    if name in SCRIPTED:
        return SCRIPTED[name](scenario)
    if name != "mpc":
        return load_policy(shipped_path(name, scenario), scenario)
    if find_shipped("robust", scenario):
        return MPC(scenario, load_plan("robust", scenario).controls, is_robust=True)
    return MPC(scenario, fly_to(scenario, sphere(scenario.defenders, 1)))


def _imported(name: str, scenario: Scenario) -> Policy:
    try:
        found = pkgutil.resolve_name(name)
    except (ImportError, AttributeError) as error:
        raise ValueError(f"Cannot import {name}: {error}.") from error
    function = found() if isinstance(found, type) else found
    if not callable(function):
        raise ValueError(f"{name} is not callable: it must map an observation to an action.")
    return CallablePolicy(scenario, function)
