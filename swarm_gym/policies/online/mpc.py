"""Model-predictive control: estimate θ, then re-solve from the present state."""

from typing import Any

import numpy as np

from swarm_gym.common.checks import Array
from swarm_gym.envs.observations import view
from swarm_gym.ocp.planning.plan import Plan, load_plan
from swarm_gym.ocp.planning.solve.formations import fly_to
from swarm_gym.policies.learned.network_policy import NetworkPolicy
from swarm_gym.policies.online.estimator import ThetaEstimator
from swarm_gym.policies.online.policy import OnlinePolicy, Planner
from swarm_gym.policies.online.replan import Improver, imagined, plan_from
from swarm_gym.policies.policy import Policy, digest_of
from swarm_gym.scenario import Scenario
from swarm_gym.scenario.shipped import find_shipped, mismatch_notes
from swarm_gym.scenario.starts import is_start_parameter, sphere
from swarm_gym.sim.simulate import simulate

ITERATIONS = 6
RATE = 0.05
# Below this cost still to come, a re-solve has nothing to gain.
GOOD_ENOUGH = 1e-5
# A robust plan is kept while the θ that are still plausible differ more than this in log cost.
DOUBT = 0.3
# With no plan for the start that it meets, it first spends this many gradients as `replan` does.
OPENING_GRADIENTS = 240
# Under `sampled` coupling a lost defender leaves a gap, which takes long steps to close.
SAMPLED_RATE = 0.2
ADVICE_EVERY = 3
JUDGES = 8


class Resolver:
    """The planner of one episode. With a `theta` it estimates none."""

    def __init__(
        self,
        scenario: Scenario,
        plan: Array | None,
        waits: bool = False,
        adviser: Policy | None = None,
        theta: Array | None = None,
    ) -> None:
        self._scenario = scenario
        self._plan = plan
        self._waiting = waits
        self._adviser = adviser
        self._theta = theta
        self._random = np.random.default_rng(0)
        self._estimator = ThetaEstimator(scenario)
        self._last: tuple[Array, Array] | None = None

    def act(self, observation: Array) -> Array:
        scenario, seen = self._scenario, view(observation, self._scenario)
        if self._plan is None:
            self._plan = plan_from(scenario, observation, OPENING_GRADIENTS)
        plan = self._plan[int(seen.time) - scenario.horizon :]
        if scenario.effort or seen.attacker_survival.any():  # Otherwise J is what it will be.
            if self._last and self._theta is None:
                self._estimator.update(*self._last, observation)
            if self._adviser and seen.time % ADVICE_EVERY == 0:
                plan = self._better(plan, observation)
            self._waiting = self._waiting and self._in_doubt(plan, observation)
            if not self._waiting:
                plan = self._resolved(Improver(scenario, plan, observation, self._random))
        self._plan = plan
        self._last = observation, plan[0]
        return plan[0]

    def _plausible(self, count: int) -> Array:
        if self._theta is None:
            return self._estimator.sample(count, self._random)
        return np.tile(self._theta, (count if self._scenario.coupling == "sampled" else 1, 1))

    def _costs(self, plans: list[Array], observation: Array) -> Array:
        thetas = self._plausible(JUDGES)
        keywords: Any = {"start": observation, "seed": self._random, "precision": "float32"}
        return simulate(self._scenario, plans, thetas, cross=True, **keywords).cost

    def _better(self, plan: Array, observation: Array) -> Array:
        assert self._adviser
        theta: Any = self._estimator.mean if self._theta is None else self._theta
        plans = [plan, imagined(self._adviser, observation, theta)]
        return plans[self._costs(plans, observation).mean(1).argmin()]

    def _in_doubt(self, plan: Array, observation: Array) -> bool:
        """Fitting a few guesses of θ would only spoil a plan that serves them all."""
        losses = self._costs([plan], observation) - self._scenario.effort_of(plan)
        return bool(np.log(losses.clip(min=0) + GOOD_ENOUGH).std() > DOUBT)

    def _resolved(self, improver: Improver) -> Array:
        if self._scenario.coupling == "sampled":
            # Each iterate meets other luck, so none can be called the best, and the last is kept.
            for _ in range(ITERATIONS - 1):
                improver.step(self._plausible(2), SAMPLED_RATE)
            return improver.controls
        thetas = self._plausible(2)
        best, least = improver.controls, np.inf
        for _ in range(ITERATIONS):
            controls = improver.controls
            if (cost := improver.step(thetas, RATE).cost.mean()) < least:
                best, least = controls, cost
            if least < GOOD_ENOUGH:
                break
        return best


def adviser_for(scenario: Scenario) -> Policy | None:
    path = find_shipped("apg", scenario)
    return NetworkPolicy.load(path).on(scenario) if path else None


class MPC(OnlinePolicy):
    """Each solve starts from the last one, and the first from a plan.

    By default that is the shipped robust plan, or the cage. Where no plan made in advance is any
    good, it solves for one when it sees the start.
    """

    def __init__(self, scenario: Scenario, plan: Plan | None = None) -> None:
        super().__init__(scenario)
        varies = any(map(is_start_parameter, scenario.priors.uncertain))
        is_sampled = scenario.coupling == "sampled"
        plans_ahead = not varies and not is_sampled
        self._adviser = adviser_for(scenario)
        if plan is None and plans_ahead and (robust := find_shipped("robust", scenario)):
            plan = load_plan(robust)
        self._plan = plan
        # Under `sampled` coupling luck keeps the doubt up, so the wait would outlast the fight.
        self._waits = bool(plan and plan.scenario.priors.uncertain) and not is_sampled
        self._warm_start = plan.controls if plan else None
        if plan is None and plans_ahead:
            self._warm_start = fly_to(scenario, sphere(scenario.defenders, 1))
        if plan and plan.controls.shape != scenario.control_shape:
            raise ValueError(
                f"mpc's plan is for shape {plan.controls.shape}, not {scenario.control_shape}."
            )

    def digest(self) -> str | None:
        return None if self._warm_start is None else digest_of({"warm_start": self._warm_start})

    def notes(self) -> list[str]:
        made_for = self._plan.scenario if self._plan else self.model
        whose = f"{self.name} starts from a plan that"
        return mismatch_notes(whose, made_for, self.model) + super().notes()

    def planner(self, theta: Any) -> Planner:
        return Resolver(self.model, self._warm_start, self._waits, self._adviser)
