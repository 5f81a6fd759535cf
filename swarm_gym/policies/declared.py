"""The scenario that controllers play when none is given: the one that they were made for."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from swarm_gym.common.checks import require_extra
from swarm_gym.ocp.planning.plan import Plan
from swarm_gym.policies.external.control_files import holds_bare_controls
from swarm_gym.policies.external.importing import Imported
from swarm_gym.policies.loading import NAMES, is_import, is_users_model, load_policy
from swarm_gym.policies.policy import Policy
from swarm_gym.policies.replay import PlanReplay
from swarm_gym.scenario import Scenario, ScenarioLike, load_scenario
from swarm_gym.scenario.catalog import SCENARIOS, env_id_of
from swarm_gym.scenario.shipped import differences


def scenario_for(controllers: Mapping[str, Any], given: ScenarioLike | None = None) -> Scenario:
    """The one that is given, or else the one that they declare, or else the flagship."""
    if given is not None:
        return load_scenario(given)
    found = {label: _declaration(each) for label, each in controllers.items()}
    declarations = {label: each for label, each in found.items() if each is not None}
    homes = {
        label: each if isinstance(each, Scenario) else each.scenario
        for label, each in declarations.items()
    }
    # A plan's own scenario fixes the parameters that it was not made robust to, so it comes last.
    exact = [each for each in declarations.values() if isinstance(each, Scenario)]
    for candidate in (*exact, *SCENARIOS.values(), *homes.values()):
        if not any(differences(home, candidate) for home in homes.values()):
            return candidate
    listing = ", ".join(
        f"{label} for {env_id_of(home) or 'its own'}" for label, home in homes.items()
    )
    raise ValueError(
        f"These controllers were made for different scenarios: {listing}. "
        "Say which one they are to play (--env or --scenario; in Python, scenario=)."
    )


def _declaration(controller: Any) -> Scenario | Plan | None:
    if isinstance(controller, str | os.PathLike):
        return _in_file(controller)
    if isinstance(controller, PlanReplay) and controller.scenario == controller.plan.scenario:
        return controller.plan
    if isinstance(controller, Policy):
        return controller.scenario
    return controller if isinstance(controller, Plan | Scenario) else None


def _in_file(name: str | os.PathLike[str]) -> Scenario | Plan | None:
    if is_import(name):
        return _declaration(Imported(os.fspath(name), instantiate=False).content)
    if is_users_model(name):
        require_extra("stable_baselines3", "train")
        from swarm_gym.policies.external.sb3_files import read_saved

        return read_saved(Path(name)).trained_on
    if name in NAMES or not Path(name).is_file() or holds_bare_controls(Path(name)):
        return None
    return _declaration(load_policy(name))
