"""How a learner's own observations and actions relate to the default ones."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from gymnasium.spaces import Box

from swarm_gym.common.checks import Array, real_array
from swarm_gym.common.randomness import Stream, generator
from swarm_gym.envs.actions import ACTIONS, gains_of
from swarm_gym.envs.observations import FEATURES, OBSERVATIONS
from swarm_gym.envs.telling import Ranges, followed_by_theta, scaled
from swarm_gym.scenario import Scenario
from swarm_gym.scenario.scenario import weighted_twin
from swarm_gym.sim.sensing import sensing_in_place
from swarm_gym.sim.simulator import simulator_for
from swarm_gym.sim.state import Observation

OFFSET_RANGE = 3.0
NORMALISED_BOUND = 10.0
_LEAST_DEVIATION = 0.05


@dataclass(frozen=True, eq=False)
class Seen(Observation):
    """M observations, with a row of `thetas` for a policy that is told θ, and under a sensor the
    `views` of one that acts for each defender."""

    thetas: Any = None
    views: Array | None = None


def step_numbers(seen: Observation, horizon: int) -> Array:
    return np.rint(seen.time).astype(int).clip(0, horizon - 1)


def make_guide(scenario: Scenario, controls: Array) -> Array:
    """A plan's controls, defender positions and defender velocities, as (3, horizon, K, 3)."""
    simulator = simulator_for(scenario.replace(coupling="decoupled"))
    flown = simulator.view(simulator.trajectory(scenario.theta_rows([{}]), controls[None])[0, :-1])
    return np.stack([controls, flown.defender_position, flown.defender_velocity])


@dataclass(frozen=True, eq=False)
class Interface:
    """With a `guide`, an action is each defender's offset from the guide's path.

    `normalisation` is a mean and a deviation: (2, inputs), or (2, horizon, inputs) for each step.
    With `per_defender`, the inputs are (episodes, K, size): each defender's own observation in the
    PettingZoo env. `told` is the θ that follows them, as under `tell_theta`. `normaliser` and
    `wrappers` only name what a user's agent applies by itself.
    """

    observation: str = "state"
    action: str = "acceleration"
    guide: Array | None = None
    normalisation: Array | None = None
    normaliser: str | None = None
    per_defender: bool = False
    wrappers: tuple[str, ...] = ()
    told: Ranges = field(default_factory=dict)

    def record(self) -> dict[str, Any]:
        """What the results say that a controller was scored with."""
        record: dict[str, Any] = {
            "observation": self.observation,
            "action": self.action,
            "guided": self.guide is not None,
            "normaliser": self.normaliser or (None if self.normalisation is None else "its own"),
        }
        rare = {"per_defender": self.per_defender, "wrappers": list(self.wrappers)}
        return record | {name: value for name, value in rare.items() if value}

    def bound_to(self, any_number_of: tuple[str, ...] = ()) -> tuple[str, ...]:
        """The fields of the scenario that a network behind this interface depends on."""
        fields = ["defenders"] * (not self.per_defender) + ["horizon"] * (self.guide is not None)
        fields += OBSERVATIONS[self.observation].agent_size_depends_on
        return tuple(name for name in dict.fromkeys(fields) if name not in any_number_of)

    def input_space(self, scenario: Scenario) -> Box:
        """That of one row of `inputs`, before any normalisation."""
        kind = OBSERVATIONS[self.observation]
        return kind.agent_space(scenario) if self.per_defender else kind.space(scenario)

    def check_shapes(self, scenario: Scenario) -> None:
        (size,) = self.input_space(scenario).shape
        if self.guide is not None:
            real_array("guide", self.guide, (3, *scenario.control_shape))
        if self.normalisation is not None:
            real_array("normalisation", self.normalisation, (2, size), (2, scenario.horizon, size))

    def inputs(self, seen: Observation, scenario: Scenario) -> Array:
        kind, horizon = OBSERVATIONS[self.observation], scenario.horizon
        views = getattr(seen, "views", None)
        if not self.per_defender:
            inputs = kind.observe(seen, horizon)
        elif views is not None or not scenario.sensor:
            inputs = kind.for_each_defender(seen, horizon, views)
        else:
            raise ValueError(
                "The team's observation holds more than one defender senses. Under a sensor, play "
                "a per-defender policy through `benchmark`, or in the PettingZoo env."
            )
        if (told := self.scaled_thetas(seen, scenario)) is not None:
            inputs = followed_by_theta(inputs, told[:, None] if self.per_defender else told)
        if self.normalisation is not None:
            timed = self.normalisation.ndim == 3
            mean, deviation = self.normalisation[:, step_numbers(seen, horizon) if timed else ...]
            inputs = ((inputs - mean) / deviation).clip(-NORMALISED_BOUND, NORMALISED_BOUND)
        return inputs.astype(np.float32, copy=False)

    def scaled_thetas(self, seen: Any, scenario: Scenario) -> Array | None:
        return scaled(self.told, scenario.priors, seen.thetas) if self.told else None

    def controls(self, actions: Array, seen: Observation, scenario: Scenario) -> Array:
        if self.guide is None:
            return ACTIONS[self.action].controls(actions, seen, scenario)
        planned, position, velocity = self.guide[:, step_numbers(seen, self.guide.shape[1])]
        target = position + OFFSET_RANGE * actions.clip(-1, 1).reshape(position.shape)
        gains = gains_of(scenario)
        pull = gains.position * (target - seen.defender_position)
        return (planned + pull + gains.velocity * (velocity - seen.defender_velocity)).clip(-1, 1)


def guided_interface(scenario: Scenario, controls: Array) -> Interface:
    """Actions are offsets from a plan, and inputs are departures from what it usually meets.

    What tells one θ from another is small beside the features' change over an episode.
    """
    model = weighted_twin(scenario)
    random = generator(Stream.TRAINING, 0)
    draws = random.random((128, len(scenario.priors.uncertain)))
    simulator = simulator_for(model, "float32")
    states = simulator.trajectory(model.priors.quantiles(draws), controls[None])
    seen = simulator.observe(states[:, :-1])
    sense = sensing_in_place(simulator, random, len(draws))
    for step in seen.vector.swapaxes(0, 1):
        sense(step)
    features = FEATURES.observe(seen, scenario.horizon)
    normalisation = np.stack([features.mean(0), features.std(0) + _LEAST_DEVIATION])
    normalisation[..., -1] = [[0], [1]]  # The time stays as it is.
    return Interface("features", "waypoint", make_guide(scenario, controls), normalisation)
