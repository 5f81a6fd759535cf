"""What a running solve holds: its best controls so far, its counts and its checkpoint."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from swarm_gym.common.checks import Array
from swarm_gym.common.randomness import Stream, generator
from swarm_gym.gradients.batch import Batch
from swarm_gym.gradients.estimates import scoring_precision
from swarm_gym.ocp.framework.deadline import OutOfTime
from swarm_gym.ocp.planning.nodes import sobol_nodes
from swarm_gym.ocp.planning.objective import Objective
from swarm_gym.ocp.planning.plan import UNFINISHED, Plan, SolverRecord
from swarm_gym.storage.files import PathLike

# progress(phase, done, total, best objective so far)
Progress: TypeAlias = Callable[[str, int, int, float], None]

_CHECKPOINT_SECONDS = 5.0
_MONITOR_NODES = 512
_SMOOTH_MONITOR_NODES = 256


@dataclass(frozen=True)
class Supervision:
    """How the caller watches and limits a solve."""

    deadline: float
    checkpoint: PathLike | None
    progress: Progress | None


def _monitor(objective: Objective, seed: int) -> Batch:
    """The episodes that judge every iterate. A plan can learn sampled nodes by heart."""
    scenario = objective.scenario
    random = generator(Stream.MONITOR, seed, 1)
    count = _SMOOTH_MONITOR_NODES if scenario.effort else _MONITOR_NODES
    if objective.is_sampled:
        objective = objective.on(sobol_nodes(objective.belief, count, Stream.MONITOR, seed))
    elif scenario.coupling != "sampled":
        return objective.batch(random, count)
    return objective.batch(random, count, scoring_precision(scenario))


class SolverState:
    """Each stage takes this and some controls, and offers it every iterate that may be better."""

    def __init__(
        self, objective: Objective, record: SolverRecord, supervision: Supervision
    ) -> None:
        self.objective = objective
        self.record = record
        self._supervision = supervision
        self.controls = np.zeros(objective.scenario.control_shape)
        self.score = np.inf
        self.monitor = _monitor(objective, record["seed"])
        self._under_way: Sequence[Array] = ()
        self._cost: float | None = None
        self._began = self._saved = time.monotonic()
        self._cpu_began = time.process_time()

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
        self.record["stage_costs"] = {**self.record.get("stage_costs", {}), stage: self.score}

    def tick(self, phase: str, done: int, total: int, under_way: Sequence[Array]) -> None:
        """Report a step. `under_way` are the controls from which a resumed solve would go on."""
        self._under_way = under_way
        watching = self._supervision
        if watching.progress:
            watching.progress(phase, done, total, self.score)
        if watching.checkpoint is not None and time.monotonic() > self._saved + _CHECKPOINT_SECONDS:
            self.keep("running")
        if time.monotonic() > watching.deadline:
            raise OutOfTime

    def keep(self, status: str) -> Plan:
        scenario, nodes = self.objective.scenario, self.objective.nodes
        if self._cost is None:
            random = generator(Stream.MONITOR, self.record["seed"], 2)
            self._cost = self.objective.batch(random, _MONITOR_NODES).cost(self.controls)
        record = self.record.copy()
        wall = time.monotonic() - self._began
        # The process's clock counts other jobs' threads too, and the wall's counts waiting.
        cpu = min(time.process_time() - self._cpu_began, wall * record["threads"])
        record["seconds"] = round(record["seconds"] + wall, 1)
        record["core_seconds"] = round(record["core_seconds"] + cpu, 1)
        under_way = np.array(self._under_way) if self._under_way and status in UNFINISHED else None
        plan = Plan(self.controls, scenario, nodes, self._cost, status, record, under_way)
        if self._supervision.checkpoint is not None:
            plan.save(self._supervision.checkpoint)
        self._saved = time.monotonic()
        return plan
