"""The controller that is told θ and solves for it, which shows what hiding θ costs."""

from typing import Any

import numpy as np

from swarm_gym.common.checks import Array
from swarm_gym.envs.observations import view
from swarm_gym.gradients.descent import falling_rate
from swarm_gym.ocp.planning.plan import load_plan
from swarm_gym.ocp.planning.solve.formations import formations
from swarm_gym.policies.learned.network_policy import NetworkPolicy
from swarm_gym.policies.online.mpc import Resolver, adviser_for
from swarm_gym.policies.online.policy import OnlinePolicy, Planner
from swarm_gym.policies.online.replan import Improver
from swarm_gym.policies.policy import Policy
from swarm_gym.policies.rollout import record
from swarm_gym.policies.scripted import Interceptor
from swarm_gym.scenario import Scenario
from swarm_gym.scenario.scenario import weighted_twin
from swarm_gym.scenario.shipped import PLANS, require_shipped, shipped_names
from swarm_gym.sim.simulate import simulate
from swarm_gym.sim.softening import falling_softening

# Each search goes on from the best of the last, until next to nothing is left to lose.
SEARCH_STEPS = 30, 100, 300
SOLVED = 3e-6
_LUCKY_RUNS = 4


class _Playing:
    def __init__(self, scenario: Scenario, controls: Array) -> None:
        self._scenario = scenario
        self._controls = controls

    def act(self, observation: Array) -> Array:
        return self._controls[int(view(observation, self._scenario).time)]


class Clairvoyant(OnlinePolicy):
    """Given θ, only luck is left to react to. So it solves once, unless there is luck to see."""

    told_theta = True

    def __init__(self, scenario: Scenario) -> None:
        self._reacts = scenario.coupling == "sampled" and not scenario.hides_state
        self.needs_exact_state = self.reads_destroyed = self._reacts
        super().__init__(scenario)
        self._adviser = adviser_for(scenario) if self._reacts else None
        self._plans = formations(weighted_twin(scenario))
        self._policies: list[Policy] = [Interceptor(scenario)]
        for name in shipped_names(scenario):
            if name in PLANS:
                self._plans.append(load_plan(require_shipped(name, scenario)).controls)
                continue
            policy = NetworkPolicy.load(require_shipped(name, scenario))
            if policy.interface.told.keys() <= scenario.prior.keys():
                self._policies.append(policy.on(scenario))

    def on(self, scenario: Scenario) -> Any:
        """It is told the θ of the scenario that it plays, so it must know that scenario too."""
        return super().on(scenario) if scenario == self.model else Clairvoyant(scenario)

    def planner(self, theta: Any) -> Planner:
        if self._reacts:
            return Resolver(self.model, None, adviser=self._adviser, theta=theta)
        return _Playing(self.model, self._solved(theta))

    def _solved(self, theta: Array) -> Array:
        """A local optimum, from the best of the plans and of what the policies do at this θ."""
        scenario, random = self.model, np.random.default_rng(0)
        has_luck = scenario.coupling == "sampled"
        thetas = np.tile(theta, (_LUCKY_RUNS if has_luck else 1, 1))
        plans = self._plans + [record(each, scenario, theta).controls for each in self._policies]
        costs = simulate(scenario, plans, thetas, cross=True).cost.mean(1)
        best, least = plans[costs.argmin()], costs.min()
        for steps in SEARCH_STEPS:
            # In float64 the cost of an iterate is the env's own, however chaotic the episode.
            improver = Improver(scenario, best, None, random, "float64")
            for progress in np.linspace(0, 1, steps, endpoint=False):
                if least < SOLVED and not has_luck:
                    return best
                controls = improver.controls
                runs = improver.step(thetas, falling_rate(progress), falling_softening(progress))
                if has_luck or runs.cost.mean() < least:
                    best, least = controls, runs.cost.mean()
        return best
