"""The solver's stochastic phase: the descent, with fresh θ at every step."""

import numpy as np

from swarm_gym._checks import Array
from swarm_gym.gradients.costates import falling_softening
from swarm_gym.gradients.descent import Descent, annealed
from swarm_gym.gradients.sampler import ImportanceSampler
from swarm_gym.ocp.planning.objective import Objective


def _episodes_per_step(objective: Objective) -> int:
    scenario = objective.asked
    episodes = 8 if scenario.effort else 16  # with effort, IPOPT does the fine work
    if scenario.coupling != "sampled":
        episodes = {0: 1, 1: 4}.get(len(scenario.priors.uncertain), episodes)
    return episodes * (2 if objective.share < 1 else 1)


class Search:
    """One run of the descent. A `rough` one, for the race, is bolder and draws half as many θ."""

    def __init__(
        self,
        objective: Objective,
        controls: Array,
        random: np.random.Generator,
        rough: bool = False,
    ) -> None:
        self._sampler = ImportanceSampler(objective.asked.priors, random)
        self._descent = Descent(objective.asked, controls, random, share=objective.share)
        self._rough = rough
        self._episodes = _episodes_per_step(objective)

    @property
    def controls(self) -> Array:
        return self._descent.controls

    def step(self, progress: float) -> None:
        """`progress` is the share of the run that is done."""
        episodes, rate = self._episodes, annealed(progress)
        if self._rough:
            episodes, rate = max(1, episodes // 2), 1.5 * rate
        else:
            self._descent.softening = falling_softening(progress)
        self._descent.step_on_fresh(self._sampler, episodes, rate)
