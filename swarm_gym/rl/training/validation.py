"""Scores policies on the validation θ, beside the training where there is a core for it."""

import threading
from concurrent.futures import Future, ThreadPoolExecutor

from swarm_gym.policies.policy import Policy
from swarm_gym.policies.rollout import episode_costs
from swarm_gym.rl.recipe import Recipe
from swarm_gym.scenario import Scenario
from swarm_gym.scenario.theta_sets import theta_set


class Validation:
    def __init__(self, recipe: Recipe, scenario: Scenario) -> None:
        self._scenario = scenario
        self._precision = recipe.precision
        self._thetas = theta_set(scenario, "validation", recipe.validation_episodes)
        self._thread = ThreadPoolExecutor(1, "validation")
        self._closed = threading.Event()

    def cost(self, policy: Policy, precision: str | None = None) -> float:
        """The mean J, by default in the recipe's precision."""
        precision = precision or self._precision
        costs = episode_costs(policy, self._scenario, self._thetas, precision, self._closed)
        return float(costs.mean())

    def begin(self, policy: Policy) -> Future[float]:
        """`cost`, on another thread."""
        return self._thread.submit(self.cost, policy)

    def close(self) -> None:
        """Give up on what has begun."""
        self._closed.set()
        self._thread.shutdown()
