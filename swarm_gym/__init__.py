"""Swarm defence under hidden parameters: Gymnasium environments and an optimal-control baseline.

Importing the package registers the environments. Everything heavy loads on first use.
"""

import sys

# `python -m swarm_gym` puts the working folder on the path, where any library would find its files.
if (
    sys.argv[:1] == ["-m"]
    and sys.orig_argv[-len(sys.argv)].endswith(__name__)
    and not sys.flags.safe_path
):
    del sys.path[0]

from typing import TYPE_CHECKING

import gymnasium
import lazy_loader

from swarm_gym._version import __version__
from swarm_gym.envs.spec import ScenarioSpec as _ScenarioSpec
from swarm_gym.scenario import Prior, Scenario, SwarmModel, load_scenario
from swarm_gym.scenario.catalog import SCENARIOS as _SCENARIOS

if TYPE_CHECKING:
    from swarm_gym import benchmark as benchmark
    from swarm_gym import jobs as jobs
    from swarm_gym import ocp as ocp
    from swarm_gym import rl as rl
    from swarm_gym import viz as viz
    from swarm_gym.envs.observations import view
    from swarm_gym.envs.parallel import parallel_env as parallel_env
    from swarm_gym.ocp.planning.plan import load_plan
    from swarm_gym.policies.external.adapting import as_policy
    from swarm_gym.policies.loading import load_policy
    from swarm_gym.policies.online.estimator import ThetaEstimator
    from swarm_gym.sim.simulate import simulate
    from swarm_gym.sim.threads import set_num_threads

# parallel_env and rl need extras, so `import *` leaves them out.
__all__ = [
    "ENV_IDS",
    "Prior",
    "Scenario",
    "SwarmModel",
    "ThetaEstimator",
    "__version__",
    "as_policy",
    "load_plan",
    "load_policy",
    "load_scenario",
    "set_num_threads",
    "simulate",
    "view",
]

ENV_IDS = tuple(_SCENARIOS)
"""The ids of the registered environments, with the flagship first."""

__getattr__, __dir__, _ = lazy_loader.attach(
    __name__,
    submodules=["benchmark", "jobs", "ocp", "rl", "viz"],
    submod_attrs={
        "envs.observations": ["view"],
        "envs.parallel": ["parallel_env"],
        "ocp.planning.plan": ["load_plan"],
        "policies.external.adapting": ["as_policy"],
        "policies.loading": ["load_policy"],
        "policies.online.estimator": ["ThetaEstimator"],
        "sim.simulate": ["simulate"],
        "sim.threads": ["set_num_threads"],
    },
)

for _env_id in ENV_IDS:
    gymnasium.register(
        _env_id,
        entry_point="swarm_gym.envs.single:SwarmDefenseEnv",
        vector_entry_point="swarm_gym.envs.vector:SwarmDefenseVectorEnv",
        kwargs={"scenario": _env_id},
        # The tests run the full checker. The passive one breaks after a rejected first reset.
        disable_env_checker=True,
        # The env enforces the order itself, and a wrapper would swallow `env.scenario = ...`.
        order_enforce=False,
    )
    # `make_vec` copies this spec for Gymnasium's own vector envs too.
    gymnasium.registry[_env_id] = _ScenarioSpec.of(gymnasium.spec(_env_id))
