"""Model-predictive control: estimate θ, then re-solve from the present state."""

import numpy as np

from swarm_gym.common.checks import Array
from swarm_gym.gradients.batch import Batch
from swarm_gym.gradients.costates import FINAL_SOFTENING
from swarm_gym.gradients.descent import Descent
from swarm_gym.ocp.planning.plan import Plan, load_plan
from swarm_gym.ocp.planning.solve.formations import fly_to
from swarm_gym.policies.online.estimator import ThetaFilter
from swarm_gym.policies.online.replan import OnlinePolicy, plan_from
from swarm_gym.policies.policy import digest_of
from swarm_gym.scenario import Scenario
from swarm_gym.scenario.shipped import find_shipped, mismatch_notes
from swarm_gym.scenario.starts import is_start_parameter, sphere
from swarm_gym.sim.state import Observation, State

ITERATIONS = 6
RATE = 0.05
# Below this cost still to come, a re-solve has nothing to gain.
GOOD_ENOUGH = 1e-5
# A robust plan is kept while the θ that are still plausible differ more than this in log hazard.
DOUBT = 0.3
# With no plan for the start that it meets, it first spends this many gradients as `replan` does.
OPENING_GRADIENTS = 240
# Under `sampled` coupling a lost defender leaves a gap, which takes long steps to close.
SAMPLED_RATE = 0.2


class _Controller:
    """That of one episode."""

    def __init__(self, scenario: Scenario, warm_start: Array | None, is_robust: bool) -> None:
        self._scenario = scenario
        # Under `sampled` coupling luck keeps the doubt up, so the wait would outlast the fight.
        self._waiting = is_robust and scenario.coupling != "sampled"
        self._opens = warm_start is None
        self._random = np.random.default_rng(0)
        self._controls = np.zeros(scenario.control_shape)
        if warm_start is not None:
            self._controls[:] = warm_start
        self._last: tuple[Array, Array] | None = None
        self.estimator = ThetaFilter(scenario)
        self.next_step: int | None = None

    def act(self, state: Array, step: int) -> Array:
        self.next_step = step + 1
        if self._is_decided(state):
            return self._controls[step].astype(np.float32)
        if self._last is not None:
            self.estimator.update(*self._last, state)
        elif self._opens:
            self._controls[step:] = plan_from(self._scenario, state, OPENING_GRADIENTS)
        descent = Descent(self._scenario, self._controls[step:].copy(), self._random, state=state)
        descent.softening = FINAL_SOFTENING  # It goes on from a plan that is good already.
        self._waiting = self._waiting and self._in_doubt(descent)
        if not self._waiting:
            is_sampled = self._scenario.coupling == "sampled"
            resolve = self._resolve_sampled if is_sampled else self._resolve
            self._controls[step:] = resolve(descent)
        self._last = state, self._controls[step].astype(np.float32)
        return self._last[1]

    def _is_decided(self, state: Array) -> bool:
        seen = State(state, self._scenario.attackers, self._scenario.defenders)
        return not (self._scenario.effort or seen.attacker_survival.any())

    def _plausible(self, descent: Descent, pairs: int) -> Batch:
        thetas = self.estimator.sample(pairs, self._random)
        return descent.batch(thetas, np.full(len(thetas), 1 / len(thetas)))

    def _in_doubt(self, descent: Descent) -> bool:
        """Fitting a few guesses of θ would only spoil a plan that serves them all."""
        hazard = self._plausible(descent, 4).hazard(descent.controls)
        return bool(np.log(hazard + GOOD_ENOUGH).std() > DOUBT)

    def _resolve(self, descent: Descent) -> Array:
        """Every iterate meets the same θ, and the best is kept."""
        batch = self._plausible(descent, 1)
        best = descent.controls
        least = np.inf
        for _ in range(ITERATIONS):
            controls = descent.controls
            cost = descent.step(batch, RATE).mean() + batch.effort(controls)
            if cost < least:
                best, least = controls, cost
            if least < GOOD_ENOUGH:
                break
        return best

    def _resolve_sampled(self, descent: Descent) -> Array:
        """Each iterate meets other luck, so none can be called the best, and the last is kept."""
        for _ in range(ITERATIONS - 1):
            descent.step(self._plausible(descent, 1), SAMPLED_RATE)
        return descent.controls


class MPC(OnlinePolicy):
    """Each solve starts from the last one, and the first from a plan.

    By default that is the shipped robust plan, or the cage. Where no plan made in advance is any
    good, it solves for one when it sees the start.
    """

    batch_size = 4

    def __init__(self, scenario: Scenario, plan: Plan | None = None) -> None:
        super().__init__(scenario)
        varies = any(map(is_start_parameter, scenario.priors.uncertain))
        plans_ahead = not varies and scenario.coupling != "sampled"
        if plan is None and plans_ahead and (robust := find_shipped("robust", scenario)):
            plan = load_plan(robust)
        self._plan = plan
        self._is_robust = bool(plan and plan.scenario.priors.uncertain)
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
        made_for = self._plan.scenario if self._plan else self._model
        whose = f"{self.name} starts from a plan that"
        return mismatch_notes(whose, made_for, self._model) + super().notes()

    def reset(self) -> None:
        self._controllers: dict[int, _Controller] = {}

    def act(self, seen: Observation) -> Array:
        states, steps = self._states_and_steps(seen)
        if len(self._controllers) != len(states):
            self.reset()
        controls = []
        for row, (state, step) in enumerate(zip(states, steps, strict=True)):
            # A row whose time does not follow on is another episode, whatever the other rows do.
            if row not in self._controllers or self._controllers[row].next_step != step:
                self._controllers[row] = _Controller(self._model, self._warm_start, self._is_robust)
            controls.append(self._controllers[row].act(state, step))
        return np.array(controls)
