"""The first stage: each formation is improved a little, and the best goes on."""

from collections.abc import Sequence

import numpy as np

from swarm_gym.common.checks import Array
from swarm_gym.ocp.planning.solve.search import make_search
from swarm_gym.ocp.planning.solve.solver_state import SolverState

# For each heat: how many formations run, and for what share of the search's steps. The final
# is long because a screen gains fastest at first, and then ends well behind a cage.
_HEATS = ((10, 0.05), (3, 0.45))
_MOST_STEPS = 400  # A longer search gets no longer race.


def race(state: SolverState, starts: Sequence[Array], random: np.random.Generator) -> Array:
    """The winner's controls. The record says how far an interrupted race had come."""
    record, objective = state.record, state.objective
    search_steps = min(record["search_steps"], _MOST_STEPS)
    heats = [(places, round(part * search_steps)) for places, part in _HEATS]
    total = sum(places * steps for places, steps in heats)
    runners = [make_search(objective, start, random, rough=True) for start in starts]
    leg = done = 0
    for places, steps in heats:
        for runner in runners[:places]:
            if leg == len(record["race_scores"]):
                for step in range(max(0, record["raced"] - done), steps):
                    runner.step(step / steps)
                    record["raced"] = done + step + 1
                    state.tick("race", record["raced"], total, [r.controls for r in runners])
                record["race_scores"] = [*record["race_scores"], state.offer(runner.controls)]
            leg, done = leg + 1, done + steps
        if record["raced"] <= done:  # Otherwise the checkpoint has them in order already.
            order = np.argsort(record["race_scores"][leg - places : leg])
            runners = [runners[index] for index in order]
    return runners[0].controls
