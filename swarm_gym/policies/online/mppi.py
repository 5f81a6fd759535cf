"""Model-predictive path integral control. It uses only public names, so copy it to start your own.

At each step it simulates many bent copies of its plan, and moves the plan toward the best of them.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

import swarm_gym

PLANS = 64
THETAS = 2  # Every plan meets the same ones, with the same luck.
JUDGES = 8  # This many other θ say whether the new plan is better.
LOOKAHEAD = 8
NOISE = 0.15, 0.8  # The paths are bent by distances from the first to the second.
KNOT_SPACING = 2  # A bend is straight for this many steps, and ends on the old path.
TEMPERATURE = 0.5  # This is a share of the spread of the plans' log costs.
GOOD_ENOUGH = 1e-6


class MPPI:
    """A controller for one episode at a time, on the default observation and action."""

    def __init__(self, scenario: Any = "SwarmDefense-v0", first: Any = "cage") -> None:
        """It starts from what the controller `first` does at the nominal θ."""
        self.scenario = swarm_gym.load_scenario(scenario)
        self.estimator = swarm_gym.ThetaEstimator(self.scenario)
        # From rest the HVU is lost whatever the noise does, so the first plan must guard it.
        self.first = swarm_gym.benchmark.record_episode(first, self.scenario).controls
        self.reset()

    def reset(self) -> None:
        self.plan = self.first.copy()
        self.random = np.random.default_rng(0)
        self.estimator.reset()
        self.last: NDArray | None = None

    def act(self, observation: NDArray) -> NDArray:
        step = int(swarm_gym.view(observation, self.scenario).time)
        if self.last is not None:
            self.estimator.update(self.last, self.plan[step - 1], observation)
        self.last = observation.copy()

        ahead = self.plan[step : step + LOOKAHEAD]
        plans = (ahead + self.bends(len(ahead))).clip(-1, 1)
        plans[0] = ahead
        costs = self.costs(plans, THETAS, observation, step)
        if costs[0] > GOOD_ENOUGH:
            # Costs range over many powers of ten, so they are compared by their logarithms.
            scores = np.log(costs + GOOD_ENOUGH)
            weights = np.exp((scores.min() - scores) / (TEMPERATURE * scores.std() + 1e-12))
            both = np.stack([self.plan[step:]] * 2)
            both[1, :LOOKAHEAD] = np.tensordot(weights / weights.sum(), plans, 1)
            # The mean may fit only those few θ and steps, so others must bear it out to the end.
            self.plan[step:] = both[self.costs(both, JUDGES, observation, step).argmin()]
        return self.plan[step].ravel()

    def bends(self, steps: int) -> NDArray:
        """Changes of the controls, (PLANS, steps, K, 3), that bend each path smoothly.

        Noise on each acceleration would add up, and walk the defenders out of formation.
        """
        times = np.arange(steps + 1) / KNOT_SPACING
        knots = np.arange(1, times[-1])
        shares = (1 - abs(times[:, None] - knots)).clip(min=0)
        sizes = np.geomspace(*NOISE, PLANS // 2).reshape(-1, 1, 1, 1)
        offsets = self.random.normal(0, sizes, (PLANS // 2, len(knots), self.scenario.defenders, 3))
        velocities = np.einsum("tj,pjkx->ptkx", np.diff(shares, axis=0), offsets)
        constants = self.scenario.constants
        inertia = max(0, 1 - constants.defender_drag) * np.diff(velocities, axis=1, prepend=0)
        bends = (constants.defender_drag * velocities + inertia) / constants.defender_thrust
        return np.concatenate([bends, -bends])

    def costs(self, plans: NDArray, thetas: int, observation: NDArray, step: int) -> NDArray:
        """Each plan's mean over some plausible θ."""
        start: NDArray | None = observation
        if self.scenario.hides_state:  # Each θ then plays the episode again from its own start.
            past = np.broadcast_to(self.plan[:step], (len(plans), *self.plan[:step].shape))
            plans, start = np.concatenate([past, plans], 1), None
        runs = swarm_gym.simulate(
            self.scenario,
            plans,
            self.estimator.sample(thetas, self.random),
            start=start,
            cross=True,
            seed=self.random,
            precision="float32",
        )
        return runs.cost.mean(1)
