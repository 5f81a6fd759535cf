"""`load_policy`: any controller, by name or by path."""

import os
import re
import zipfile
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from swarm_gym.common.checks import one_of, require_extra
from swarm_gym.common.importing import import_named
from swarm_gym.ocp.planning.plan import Plan, load_plan
from swarm_gym.policies.external.adapted import Stated
from swarm_gym.policies.external.adapting import adapt
from swarm_gym.policies.external.agents import users_code
from swarm_gym.policies.external.control_files import CONTROL_SUFFIXES, read_controls
from swarm_gym.policies.learned.network_policy import NetworkPolicy
from swarm_gym.policies.online.clairvoyant import Clairvoyant
from swarm_gym.policies.online.mpc import MPC
from swarm_gym.policies.online.policy import SamplingPolicy
from swarm_gym.policies.online.replan import Replan
from swarm_gym.policies.policy import Policy
from swarm_gym.policies.replay import PlanReplay, Replay
from swarm_gym.policies.scripted import SCRIPTED
from swarm_gym.scenario import Scenario, ScenarioLike, load_scenario
from swarm_gym.scenario.catalog import FLAGSHIP, SCENARIOS, env_id_of
from swarm_gym.scenario.shipped import (
    PLANS,
    POLICIES,
    differences,
    require_shipped,
    shipped_names,
    warn_of,
)
from swarm_gym.storage.files import PathLike, blaming, read_archive, read_bytes

BUILT_IN: dict[str, Callable[[Scenario], Policy]] = {
    **SCRIPTED,
    "replan": Replan,
    "mpc": MPC,
    "mppi": SamplingPolicy,
    "clairvoyant": Clairvoyant,
}
NAMES = (*BUILT_IN, *PLANS, *POLICIES)
_PICKLE_SUFFIXES = ".zip", ".pth", ".pt"


def load_policy(
    name: PathLike,
    scenario: ScenarioLike | None = None,
    *,
    wrap: Callable[[Any], Any] | None = None,
    observation: str | None = None,
    action: str | None = None,
    normaliser: Any = None,
    plan: Plan | PathLike | None = None,
) -> Policy:
    """Load any controller, or raise a ValueError that says why it cannot play as it was made.

    It warns if the controller was made for another scenario.

    Args:
        name: A shipped name, a plan or policy (.npz), bare controls (.npy, .csv or .mat), an SB3
            model or policy (.zip, .pt or .pth, which run pickle), or "module:callable".
        scenario: What it is to play. By default a plan or policy plays its own, and everything
            else `SwarmDefense-v0`.
        wrap: Takes our env, and returns the Gymnasium env or `VecEnv` that it was trained on.
        observation: What an SB3 model or a callable takes from our env: "state" or "features".
        action: What it gives our env: "acceleration" or "waypoint".
        normaliser: What its observations pass through first: a `VecNormalize`, a
            `NormalizeObservation` or its `obs_rms`, a .pkl of one, an .npz with `mean` and `var`,
            or "none". By default it is the one that was saved with a zip, if any.
        plan: The open-loop plan that "mpc" starts from: a `Plan`, or what `load_plan` takes.
    """
    if not isinstance(name, str | os.PathLike):
        raise ValueError(
            f"A policy is given by its name or path, got {name!r}. For an object, use as_policy."
        )
    stated = Stated(observation, action, normaliser, wrap)
    wanted = None if scenario is None else load_scenario(scenario)
    if plan is None:
        found = _found(name, wanted or load_scenario())
    elif name == "mpc":
        plan = plan if isinstance(plan, Plan) else load_plan(plan, wanted)
        found = MPC(wanted := wanted or plan.scenario, plan)
    else:
        raise ValueError(f'Only "mpc" starts from a plan, and {os.fspath(name)} takes none.')
    own = found.scenario if isinstance(found, Policy) and name not in NAMES else load_scenario()
    with blaming(name):
        policy = adapt(found, wanted or own, stated)
    policy.name = os.fspath(name)
    warn_of(policy.notes())
    return policy


def _found(name: PathLike, scenario: Scenario) -> Any:
    """A user's model or code, or a `Policy`, which plays `scenario` unless a file holds its own."""
    if isinstance(name, str) and name in BUILT_IN:
        return BUILT_IN[name](scenario)
    if _is_import(name):
        return imported(str(name))
    path = Path(name)
    if isinstance(name, str) and name in NAMES:
        path = require_shipped(name, scenario)
    elif isinstance(name, str) and not (path.exists() or path.suffix or len(path.parts) > 1):
        one_of("controller", name, NAMES)
    if _is_our_archive(path):  # It may be saved under any name.
        is_plan = read_archive(path, "plan", "policy")[0]["kind"] == "plan"
        return PlanReplay(load_plan(path)) if is_plan else NetworkPolicy.load(path)
    if path.suffix.lower() in CONTROL_SUFFIXES:
        return Replay(scenario, read_controls(path, scenario.control_shape))
    if path.suffix.lower() in _PICKLE_SUFFIXES:  # Only the suffix can make a file run.
        require_extra("stable_baselines3", "train")
        from swarm_gym.policies.external.sb3 import read_saved

        return read_saved(path)
    read_bytes(path)  # A missing file is named as that.
    raise ValueError(
        f"{path}: not a controller's file. Those are {', '.join(CONTROL_SUFFIXES)}, and for a "
        f"model that you trust, {', '.join(_PICKLE_SUFFIXES)}. Save a spreadsheet as CSV."
    )


def imported(name: str) -> Any:
    """What "module:attribute" names. An error in the module itself keeps its traceback."""
    try:
        return import_named(name)
    except Exception as error:
        is_ours = isinstance(error, ValueError) and name in str(error)
        with nullcontext() if is_ours else users_code(name):
            raise


def _is_import(name: PathLike) -> bool:
    matches = isinstance(name, str) and re.fullmatch(r"\w[\w.]*:[\w.]+", name)
    return bool(matches) and not Path(name).exists()


def is_users_model(name: PathLike) -> bool:
    """Whether it is of a kind whose interface may need stating."""
    is_pickle = Path(name).suffix.lower() in _PICKLE_SUFFIXES and not _is_our_archive(name)
    return is_pickle or _is_import(name)


def _is_our_archive(path: PathLike) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return "header.npy" in archive.namelist()
    except Exception:  # noqa: BLE001 (whoever reads it next names the damage)
        return False


def shipped_defenders(scenario: ScenarioLike = FLAGSHIP) -> list[str]:
    """The names of the scripted rules, plans and trained policies that come with the package.

    "replan", "mpc", "mppi" and "clairvoyant" are left out, as they take seconds an episode.
    """
    return [*SCRIPTED, *shipped_names(load_scenario(scenario))]


def to_policy(controller: Any, scenario: Scenario, label: str | None = None) -> Policy:
    """A `Plan`, or what `load_policy` or `as_policy` takes or returns, as it plays `scenario`."""
    if isinstance(controller, Plan):
        controller = PlanReplay(controller)
    elif isinstance(controller, str | os.PathLike):
        controller = load_policy(controller, scenario)
    with blaming(label) if label else nullcontext():
        policy = adapt(controller, scenario, Stated())
    policy.name = label or policy.name
    if not (isinstance(controller, Policy) and controller.scenario == scenario):  # It has warned.
        warn_of(policy.notes())
    return policy


def scenario_for(controllers: Mapping[str, Any], given: ScenarioLike | None = None) -> Scenario:
    """The one that is given, or else the one that the controllers hold, or else the flagship."""
    if given is not None:
        return load_scenario(given)
    homes, exact = {}, []
    for label, each in controllers.items():
        if isinstance(each, str | os.PathLike) and (is_users_model(each) or _is_our_archive(each)):
            each = _found(each, load_scenario())
        home = each.scenario if isinstance(each, Policy | Plan) else each
        if isinstance(home, Scenario):
            homes[label] = home
            # A plan's own scenario fixes the parameters that it was not made robust to.
            plan = each.plan if isinstance(each, PlanReplay) else each
            exact += [] if isinstance(plan, Plan) and plan.scenario == home else [home]
    for candidate in (*exact, *SCENARIOS.values(), *homes.values()):
        if not any(differences(home, candidate) for home in homes.values()):
            return candidate
    listing = ", ".join(
        f"{name} for {env_id_of(home) or 'its own'}" for name, home in homes.items()
    )
    raise ValueError(
        f"These controllers were made for different scenarios: {listing}. "
        "Say which one they are to play (--env or --scenario; in Python, scenario=)."
    )
