"""What a running solve holds: its best controls so far, and its counts."""

import math
import time
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from swarm_gym.common.checks import Array
from swarm_gym.common.randomness import Stream, generator
from swarm_gym.gradients.batch import Batch
from swarm_gym.gradients.descent import Descent, Search
from swarm_gym.gradients.sampler import ImportanceSampler
from swarm_gym.ocp.planning.fresh_tests import scoring_precision
from swarm_gym.ocp.planning.objective import Objective
from swarm_gym.ocp.planning.plan import UNFINISHED, Plan, SolverRecord

# progress(phase, done, total, best objective so far)
Progress: TypeAlias = Callable[[str, int, int, float], None]

_CHECKPOINT_SECONDS = 5.0
_MONITOR_NODES = 512
_SMOOTH_MONITOR_NODES = 256


class OutOfTime(Exception):
    pass


def _monitor(objective: Objective, seed: int) -> Batch:
    """The episodes that judge every iterate. A plan can learn random nodes by heart."""
    scenario = objective.scenario
    random = generator(Stream.MONITOR, seed, 1)
    count = _SMOOTH_MONITOR_NODES if scenario.effort else _MONITOR_NODES
    if objective.has_random_nodes:
        objective = objective.on_sobol_nodes(count, Stream.MONITOR, seed)
    elif not objective.has_luck:
        return objective.batch(random)
    return objective.batch(random, count, scoring_precision(scenario))


class SolverState:
    """Each stage takes this and some controls, and offers it every iterate that may be better."""

    def __init__(
        self,
        objective: Objective,
        record: SolverRecord,
        time_budget: float | None,
        progress: Progress | None,
        checkpoint: Callable[[Plan], None] | None,
    ) -> None:
        self._began = self._saved = time.monotonic()
        self._cpu_began = time.process_time()
        self._deadline = self._began + (time_budget or math.inf)
        self._progress, self._checkpoint = progress, checkpoint
        self.objective = objective
        self.record = record
        self.controls = np.zeros(objective.scenario.control_shape)
        self.score = np.inf
        self.monitor = _monitor(objective, record["seed"])
        self._under_way: Sequence[Array] = ()
        self._cost: float | None = None

    def search(self, controls: Array, random: np.random.Generator, rough: bool = False) -> Search:
        """A `rough` one, for the race, is bolder and draws half as many θ."""
        objective = self.objective
        sampler = ImportanceSampler(objective.belief, random)
        descent = Descent(objective.scenario, controls, random, share=objective.share)
        episodes = 8 if objective.scenario.effort else 16  # With effort, IPOPT does the fine work.
        if not objective.has_luck:
            episodes = {0: 1, 1: 4}.get(len(objective.belief.uncertain), episodes)
        if objective.share < 1:
            episodes *= 2
        if rough:
            return Search(descent, sampler, max(1, episodes // 2), 1.5, lowers_softening=False)
        return Search(descent, sampler, episodes)

    def offer(self, controls: Array) -> float:
        """Keep `controls` if they are the best so far, and return their score."""
        score = self.monitor.cost(controls, self.objective.share)
        if score <= self.score:
            self.adopt(controls, score)
        return score

    def adopt(self, controls: Array, score: float) -> None:
        self.controls = controls
        self.score = score
        self._cost = None

    def end_stage(self, stage: str) -> None:
        self.record["stage_costs"] = {**self.record["stage_costs"], stage: self.score}

    def tick(self, phase: str, done: int, total: int, under_way: Sequence[Array]) -> None:
        """Report a step. `under_way` are the controls from which a resumed solve would go on."""
        self._under_way = under_way
        if self._progress:
            self._progress(phase, done, total, self.score)
        if self._checkpoint and time.monotonic() > self._saved + _CHECKPOINT_SECONDS:
            self.keep("running")
        if time.monotonic() > self._deadline:
            raise OutOfTime

    def keep(self, status: str) -> Plan:
        objective, record = self.objective, self.record.copy()
        if self._cost is None:
            self._cost = objective.mean_cost(self.controls, record["seed"])
        wall = time.monotonic() - self._began
        # The process's clock counts other jobs' threads too, and the wall's counts waiting.
        cpu = min(time.process_time() - self._cpu_began, wall * record["threads"])
        record["seconds"] = round(record["seconds"] + wall, 1)
        record["core_seconds"] = round(record["core_seconds"] + cpu, 1)
        under_way = np.array(self._under_way) if self._under_way and status in UNFINISHED else None
        scenario, nodes = objective.scenario, objective.nodes
        plan = Plan(self.controls, scenario, nodes, self._cost, status, record, under_way)
        if self._checkpoint:
            self._checkpoint(plan)
        self._saved = time.monotonic()
        return plan
