"""The second stage: a long stochastic search from the winner of the race."""

import numpy as np

from swarm_gym.common.checks import Array
from swarm_gym.gradients.descent import Descent
from swarm_gym.gradients.sampler import ImportanceSampler
from swarm_gym.gradients.search import Search
from swarm_gym.ocp.framework.deadline import OutOfTime
from swarm_gym.ocp.planning.objective import Objective
from swarm_gym.ocp.planning.solve.solver_state import SolverState


def _episodes_per_step(objective: Objective) -> int:
    scenario = objective.scenario
    episodes = 8 if scenario.effort else 16  # With effort, IPOPT does the fine work.
    if scenario.coupling != "sampled":
        episodes = {0: 1, 1: 4}.get(len(objective.belief.uncertain), episodes)
    return episodes * (2 if objective.share < 1 else 1)


def make_search(
    objective: Objective, controls: Array, random: np.random.Generator, rough: bool = False
) -> Search:
    """A `rough` one, for the race, is bolder and draws half as many θ."""
    sampler = ImportanceSampler(objective.belief, random)
    descent = Descent(objective.scenario, controls, random, share=objective.share)
    episodes = _episodes_per_step(objective)
    if rough:
        return Search(descent, sampler, max(1, episodes // 2), 1.5, lowers_softening=False)
    return Search(descent, sampler, episodes)


def run_search(state: SolverState, controls: Array, random: np.random.Generator) -> None:
    record = state.record
    total = record["search_steps"]
    search = make_search(state.objective, controls, random)
    is_monitor_exact = not (state.objective.is_sampled or state.monitor.luck.size)
    try:
        for step in range(record["searched"], total):
            search.step(step / total)
            done = record["searched"] = step + 1
            # Late iterates differ by less than a sampled monitor's error, and the last is best.
            is_due = done % 10 == 0 if is_monitor_exact else done % 200 == 0 and 2 * done <= total
            if is_due or done == total:
                state.offer(search.controls)
                state.end_stage("search")
            state.tick("search", done, total, [search.controls])
    except OutOfTime:
        state.offer(search.controls)
        raise
