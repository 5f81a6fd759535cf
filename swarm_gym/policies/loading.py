"""`load_policy`: any controller, by name or by path."""

import os
import re
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from swarm_gym.common.checks import one_of, require_extra
from swarm_gym.ocp.planning.plan import CONTROL_SUFFIXES, Plan, load_plan
from swarm_gym.ocp.planning.solve.formations import fly_to
from swarm_gym.policies.external.adapting import adapt
from swarm_gym.policies.external.callables import CallablePolicy, Calling
from swarm_gym.policies.external.control_files import holds_bare_controls, read_controls
from swarm_gym.policies.external.importing import Imported, ImportedPolicy
from swarm_gym.policies.interface import Stated
from swarm_gym.policies.learned.network_policy import NetworkPolicy
from swarm_gym.policies.online.mpc import MPC
from swarm_gym.policies.online.replan import Replan
from swarm_gym.policies.policy import Policy
from swarm_gym.policies.replay import PlanReplay, Replay
from swarm_gym.policies.scripted import SCRIPTED
from swarm_gym.scenario import Scenario, ScenarioLike, load_scenario
from swarm_gym.scenario.catalog import FLAGSHIP
from swarm_gym.scenario.shipped import (
    FORMER_NAMES,
    PLANS,
    POLICIES,
    find_shipped,
    mismatch_notes,
    require_shipped,
    shipped_names,
    warn_of,
)
from swarm_gym.scenario.start_parameters import is_start_parameter
from swarm_gym.scenario.starts import sphere
from swarm_gym.storage.archives import read_archive
from swarm_gym.storage.files import PathLike, blaming, zip_members

NAMES = (*SCRIPTED, *PLANS, "replan", "mpc", *POLICIES)
_SB3_SUFFIXES = ".zip", ".pth", ".pt"


def load_policy(
    name: PathLike,
    scenario: ScenarioLike | None = None,
    *,
    observation: str | None = None,
    action: str | None = None,
    normaliser: Any = None,
    plan: Plan | PathLike | None = None,
) -> Policy:
    """Load any controller. It warns if the controller was made for another scenario.

    Args:
        name: A shipped name, a plan or policy (.npz), bare controls (.npy, .csv or .mat), an SB3
            model or policy, or "module:callable". SB3's files run pickle when they are loaded.
        scenario: What it is to play. By default a plan or policy plays its own, and everything
            else `SwarmDefense-v0`.
        observation: What an SB3 model or a callable takes: "state" or "features".
        action: What it returns: "acceleration" or "waypoint".
        normaliser: What its observations pass through first: a `VecNormalize`, a
            `NormalizeObservation` or its `obs_rms`, a pickle of one, an .npz with `mean` and
            `var`, or "none". By default it is looked for beside a zip.
        plan: The open-loop plan that "mpc" starts from: a `Plan`, or what `load_plan` takes.

    Returns:
        A policy from default observations to default actions.

    Raises:
        ValueError: If it does not fit the scenario, if its interface can be neither known nor
            safely assumed, or if the file contradicts what is stated.
    """
    wanted = None if scenario is None else load_scenario(scenario)
    if not isinstance(name, str | os.PathLike):
        raise ValueError(
            f"A policy is given by its name or path, got {name!r}. For an object, use as_policy."
        )
    stated = Stated(observation, action, normaliser)
    if plan is not None and name != "mpc":
        raise ValueError(f'Only "mpc" starts from a plan, and {os.fspath(name)} takes none.')
    if is_users_model(name):
        load = _imported if is_import(name) else _saved_by_sb3
        policy = load(os.fspath(name), wanted, stated)
    else:
        policy = (
            _named(name, wanted, plan) if isinstance(name, str) else _from_file(Path(name), wanted)
        )
        with blaming(name):
            stated.check_against(policy.interface)
    policy.name = os.fspath(name)
    warn_of(policy.notes())
    return policy


def shipped_defenders(scenario: ScenarioLike = FLAGSHIP) -> list[str]:
    """List the scripted rules, plans and trained policies that come with the package.

    "replan" and "mpc" play every scenario too. They are left out, as they take seconds an episode.

    Args:
        scenario: What they are to play.

    Returns:
        Their names, for `load_policy` or `compare`.
    """
    return [*SCRIPTED, *shipped_names(load_scenario(scenario))]


def to_policy(controller: Any, scenario: Scenario, label: str | None = None) -> Policy:
    """A `Plan`, or what `load_policy` or `as_policy` takes or returns, as it plays `scenario`."""
    if isinstance(controller, Plan):
        controller = PlanReplay(controller.scenario, controller)
    elif isinstance(controller, str | os.PathLike):
        controller = load_policy(controller, scenario)
    with blaming(label) if label else nullcontext():
        policy = adapt(controller, scenario, Stated(), Calling())
    policy.name = label or policy.name
    # Otherwise it has warned already.
    if not (isinstance(controller, Policy) and controller.scenario == scenario):
        warn_of(policy.notes())
    return policy


def is_users_model(name: PathLike) -> bool:
    """Whether it is of a kind whose interface may need stating."""
    if is_import(name):
        return True
    path = Path(name)
    # SB3's files run pickle, so no name that promises plain numbers may stand for one.
    if path.suffix.lower() in (".npz", *CONTROL_SUFFIXES) or name in NAMES:
        return False
    is_torch_file = any(member.endswith("/data.pkl") for member in zip_members(path))
    return is_torch_file or (path.suffix in _SB3_SUFFIXES and path.exists())


def is_import(name: PathLike) -> bool:
    matches = isinstance(name, str) and re.fullmatch(r"\w[\w.]*:[\w.]+", name)
    return bool(matches) and not Path(name).exists()


def _named(name: str, wanted: Scenario | None, plan: Plan | PathLike | None) -> Policy:
    name = FORMER_NAMES.get(name, name)
    scenario = wanted or load_scenario()
    path = Path(name)
    if name not in NAMES and (path.exists() or path.suffix or len(path.parts) > 1):
        return _from_file(path, wanted)
    if one_of("controller", name, NAMES) in SCRIPTED:
        return SCRIPTED[name](scenario)
    if name == "replan":
        return Replan(scenario)
    if name != "mpc":
        return _from_file(require_shipped(name, scenario), scenario)
    if plan is not None:
        plan = plan if isinstance(plan, Plan) else load_plan(plan, wanted)
        return _mpc_from(plan, wanted or plan.scenario)
    if scenario.coupling == "sampled" or any(map(is_start_parameter, scenario.priors.uncertain)):
        return MPC(scenario, None)
    if robust := find_shipped("robust", scenario):
        return _mpc_from(load_plan(robust), scenario)
    return MPC(scenario, fly_to(scenario, sphere(scenario.defenders, 1)))


def _mpc_from(plan: Plan, scenario: Scenario) -> Policy:
    mpc = MPC(scenario, plan.controls, is_robust=bool(plan.scenario.priors.uncertain))
    mpc.assumptions += tuple(mismatch_notes("starts from a plan that", plan.scenario, scenario))
    return mpc


def _from_file(path: Path, wanted: Scenario | None) -> Policy:
    if holds_bare_controls(path):
        scenario = wanted or load_scenario()
        controls, layout, assumptions = read_controls(path, scenario)
        replay = Replay(scenario, controls, {"read_as": layout})
        replay.assumptions = assumptions
        return replay
    header, _ = read_archive(path)
    if isinstance(header, dict) and header.get("kind") == "plan":
        plan = load_plan(path, wanted)
        return PlanReplay(wanted or plan.scenario, plan)
    return NetworkPolicy.load(path, wanted)


def _saved_by_sb3(path: str, scenario: Scenario | None, stated: Stated) -> Policy:
    require_extra("stable_baselines3", "train")
    from swarm_gym.policies.external.sb3 import SB3Policy

    return SB3Policy.of_file(scenario, Path(path), stated)


def _imported(name: str, scenario: Scenario | None, stated: Stated) -> Policy:
    found = Imported(name)
    policy: Policy
    with blaming(name):
        if isinstance(found.content, Policy):
            stated.check_against(found.content.interface)
            policy = ImportedPolicy(scenario or found.content.scenario, found)
        else:
            scenario = scenario or load_scenario()
            policy = CallablePolicy(scenario, found, stated.or_defaults(scenario))
    policy.assumptions += found.assumptions()
    return policy
