"""Model-predictive control: estimate θ, then re-solve from the present state."""

import numpy as np

from swarm_gym._checks import Array
from swarm_gym.ocp.planning.onward import OnwardSearch, effort_weight
from swarm_gym.ocp.planning.search import PathAdam, cost_slopes, search_simulator, tamed_gradients
from swarm_gym.policies.estimator import ThetaEstimator
from swarm_gym.policies.policy import Policy
from swarm_gym.policies.replan import plan_from
from swarm_gym.policies.space_adapter import step_numbers
from swarm_gym.scenario import Scenario
from swarm_gym.scenario.weighted_twin import ON_THE_TWIN, weighted_twin
from swarm_gym.sim.ensemble import loss_of
from swarm_gym.sim.state import Observation

ITERATIONS = 6
RATE = 0.05
# Below this cost still to come, a re-solve has nothing to gain.
GOOD_ENOUGH = 1e-5
# A robust plan is kept while the θ that are still plausible differ more than this in log hazard.
DOUBT = 0.3
# With no plan for the start that it meets, it first spends this many gradients as `replan` does.
OPENING_GRADIENTS = 120
# Under `sampled` coupling a lost defender leaves a gap, which takes long steps to close.
SAMPLED_RATE = 0.2


class _Controller:
    def __init__(self, scenario: Scenario, warm_start: Array | None, is_robust: bool) -> None:
        self._scenario, twin = scenario, weighted_twin(scenario)
        self._simulator, self._waiting = search_simulator(twin), is_robust
        self.estimator = ThetaEstimator(scenario)
        self._opens, self._random = warm_start is None, np.random.default_rng(0)
        self._controls = np.zeros(twin.control_shape) if warm_start is None else warm_start.copy()
        self._last: tuple[Array, Array] | None = None

    def act(self, state: Array, step: int) -> Array:
        if self._last is not None:
            self.estimator.update(*self._last, state)
        elif self._opens:
            self._controls[step:] = plan_from(self._scenario, state, OPENING_GRADIENTS)
        self._waiting = self._waiting and self._in_doubt(state, self._controls[step:])
        if not self._waiting:
            resolve = (
                self._resolve_by_luck if self._scenario.coupling == "sampled" else self._resolve
            )
            self._controls[step:] = resolve(state, self._controls[step:])
        self._last = state, self._controls[step].astype(np.float32)
        return self._last[1]

    def _resolve_by_luck(self, state: Array, controls: Array) -> Array:
        """Each iterate meets other luck, so none can be called the best, and the last is kept."""
        if not self._simulator.view(state).attacker_survival.any() and not self._scenario.effort:
            return controls
        batches = (
            (self.estimator.sample(1, self._random), np.full(2, 0.5), SAMPLED_RATE)
            for _ in range(ITERATIONS - 1)
        )
        return OnwardSearch(self._scenario, self._random).descend(state, controls, batches)

    def _futures(self, state: Array, pairs: int) -> tuple[Array, Array]:
        """Plausible θ, and the present state for each, with the hazard so far left out."""
        thetas = self.estimator.sample(pairs, self._random)
        states = np.tile(state.astype(self._simulator.precision), (len(thetas), 1))
        states[:, -2] = 0
        return thetas, states

    def _in_doubt(self, state: Array, controls: Array) -> bool:
        """Fitting a few guesses of θ would only spoil a plan that serves them all."""
        thetas, states = self._futures(state, 4)
        self._simulator.advance(states, thetas, controls[None])
        return bool(np.log(states[:, -2] + GOOD_ENOUGH).std() > DOUBT)

    def _resolve(self, state: Array, controls: Array) -> Array:
        thetas, states = self._futures(state, 1)
        weights = np.full(len(thetas), 1 / len(thetas))
        adam, least = PathAdam(controls), np.inf
        scenario, dearer = self._simulator.scenario, effort_weight(state)
        for _ in range(ITERATIONS):
            runs = self._simulator.differentiate(thetas, adam.controls[None], states)
            spent = dearer * scenario.effort_of(adam.controls)
            if (cost := loss_of(runs.hazard).mean() + spent) < least:
                controls, least = adam.controls, cost
            if least < GOOD_ENOUGH:
                break
            slopes = cost_slopes(runs, adam.controls, dearer * scenario.effort)
            adam.step(tamed_gradients(runs.hazard, spent, slopes, weights).sum(0), RATE)
        return controls


class MPC(Policy):
    """It knows the model and the prior, and never θ. Each solve starts from the last one.

    With no `warm_start`, it solves for one when it sees the start.
    """

    shard_size = 4
    bound_to = ("attackers", "defenders", "horizon")

    def __init__(
        self, scenario: Scenario, warm_start: Array | None, is_robust: bool = False
    ) -> None:
        super().__init__(scenario)
        self.made_for = self._model = scenario
        self.assumptions = (ON_THE_TWIN,) * (scenario.coupling == "sampled")
        self._start = warm_start, is_robust
        self.reset()

    def reset(self) -> None:
        self._controllers: list[_Controller] = []

    def controls(self, seen: Observation) -> Array:
        states, steps = seen.as_state().vector, step_numbers(seen, self.scenario.horizon)
        states[:, -1] = steps  # the kernels index by time, so it must lie within the horizon
        if len(self._controllers) != len(states) or not steps.any():
            self._controllers = [_Controller(self._model, *self._start) for _ in states]
        episodes = zip(self._controllers, states, steps, strict=True)
        return np.array([controller.act(state, step) for controller, state, step in episodes])
