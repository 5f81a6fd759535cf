"""How a learner's own observations and actions relate to the default ones."""

from dataclasses import dataclass
from typing import Any, NotRequired, TypedDict

import numpy as np
from gymnasium.spaces import Box

from swarm_gym.common.checks import Array, one_of, real_array
from swarm_gym.common.randomness import Stream, generator
from swarm_gym.envs.actions import ACTIONS
from swarm_gym.envs.observations import FEATURES, OBSERVATIONS, DefenderViews
from swarm_gym.envs.telling import followed_by_theta
from swarm_gym.envs.tracking import gains_of
from swarm_gym.policies.normaliser import Normaliser, read_normaliser
from swarm_gym.scenario import Scenario
from swarm_gym.scenario.weighted_twin import weighted_twin
from swarm_gym.sim.sensing import sensing_in_place
from swarm_gym.sim.simulator import simulator_for
from swarm_gym.sim.state import Observation

OFFSET_RANGE = 3.0
NORMALISED_BOUND = 10.0
SCALABLE = (
    "The attention network plays any numbers of agents, and so does a policy that all defenders "
    'share on observation="features".'
)
_LEAST_DEVIATION = 0.05


def step_numbers(seen: Observation, horizon: int) -> Array:
    return np.rint(seen.time).astype(int).clip(0, horizon - 1)


def make_guide(scenario: Scenario, controls: Array) -> Array:
    """A plan's controls, defender positions and defender velocities, as (3, horizon, K, 3)."""
    simulator = simulator_for(scenario.replace(coupling="decoupled"))
    flown = simulator.view(simulator.trajectory(scenario.theta_rows([{}]), controls[None])[0, :-1])
    return np.stack([controls, flown.defender_position, flown.defender_velocity])


class InterfaceRecord(TypedDict):
    """What the results say that a controller was scored with."""

    observation: str
    """What it saw: "state" or "features"."""
    action: str
    """What it gave: "acceleration" or "waypoint"."""
    guided: bool
    """Whether its actions were offsets from a plan's path."""
    normaliser: str | None
    """Where the statistics that rescaled its observations came from, if there were any."""
    per_defender: NotRequired[bool]
    """Present if each defender acts on its own observation, as in the PettingZoo env."""


@dataclass(frozen=True, eq=False)
class Interface:
    """With a `guide`, an action is each defender's offset from the guide's path.

    `normalisation` is a mean and a deviation: (2, inputs), or (2, horizon, inputs) for each step.
    A `normaliser` is one that another library made. With `per_defender`, the inputs are
    (episodes, K, size): each defender's own observation in the PettingZoo env.
    """

    observation: str = "state"
    action: str = "acceleration"
    guide: Array | None = None
    normalisation: Array | None = None
    normaliser: Normaliser | None = None
    per_defender: bool = False

    def record(self) -> InterfaceRecord:
        recorded = None if self.normalisation is None else "its own"
        record: InterfaceRecord = {
            "observation": self.observation,
            "action": self.action,
            "guided": self.guide is not None,
            "normaliser": self.normaliser.source if self.normaliser else recorded,
        }
        if self.per_defender:
            record["per_defender"] = True
        return record

    def bound_to(self, any_number_of: tuple[str, ...] = ()) -> tuple[str, ...]:
        """The fields of the scenario that a network behind this interface depends on."""
        fields = set(OBSERVATIONS[self.observation].agent_size_depends_on)
        if not self.per_defender:
            fields.add("defenders")
        fields -= set(any_number_of)
        if self.guide is not None:
            fields.add("horizon")
        return tuple(field for field in ("defenders", "horizon", "attackers") if field in fields)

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

    def _observed(self, seen: Observation, scenario: Scenario) -> Array:
        kind = OBSERVATIONS[self.observation]
        if not self.per_defender:
            return kind.observe(seen, scenario.horizon)
        if isinstance(seen, DefenderViews):
            return kind.as_each_senses(seen, scenario.horizon)
        if scenario.sensor:
            raise ValueError(
                "The team's observation holds more than one defender senses. Under a sensor, play "
                "a per-defender policy through `benchmark`, or in the PettingZoo env."
            )
        return kind.for_each_agent(
            kind.observe(seen, scenario.horizon), seen.attackers, seen.defenders
        )

    def inputs(self, seen: Observation, scenario: Scenario, told: Array | None = None) -> Array:
        """`told` is each episode's scaled θ, which then follows its observations."""
        horizon = scenario.horizon
        inputs = self._observed(seen, scenario)
        if told is not None:
            inputs = followed_by_theta(inputs, told[:, None] if self.per_defender else told)
        if self.normalisation is not None:
            timed = self.normalisation.ndim == 3
            mean, deviation = self.normalisation[:, step_numbers(seen, horizon) if timed else ...]
            inputs = ((inputs - mean) / deviation).clip(-NORMALISED_BOUND, NORMALISED_BOUND)
        if self.normaliser:
            inputs = self.normaliser.apply(inputs)
        return inputs.astype(np.float32, copy=False)

    def controls(self, actions: Array, seen: Observation, scenario: Scenario) -> Array:
        if self.guide is None:
            return ACTIONS[self.action].controls(actions, seen, scenario)
        planned, position, velocity = self.guide[:, step_numbers(seen, self.guide.shape[1])]
        target = position + OFFSET_RANGE * actions.clip(-1, 1).reshape(position.shape)
        gains = gains_of(scenario)
        pull = gains.position * (target - seen.defender_position)
        return (planned + pull + gains.velocity * (velocity - seen.defender_velocity)).clip(-1, 1)


@dataclass(frozen=True, eq=False)
class Stated:
    """What a user says of a model's interface. None leaves it to be worked out."""

    observation: str | None = None
    action: str | None = None
    normaliser: Any = None
    per_defender: bool | None = None

    def __post_init__(self) -> None:
        for name, known in (("observation", OBSERVATIONS), ("action", ACTIONS)):
            if getattr(self, name) is not None:
                one_of(name, getattr(self, name), known)

    def or_defaults(self, scenario: Scenario) -> Interface:
        """For a function, which shows nothing of its interface."""
        interface = Interface(
            self.observation or "state",
            self.action or "acceleration",
            normaliser=None if self.normaliser is None else read_normaliser(self.normaliser),
            per_defender=bool(self.per_defender),
        )
        if interface.normaliser:
            interface.normaliser.check_size(interface.input_space(scenario).shape[0])
        return interface

    def check_against(self, interface: Interface) -> None:
        """For a controller that carries its whole interface."""
        if self.per_defender and not interface.per_defender:
            raise ValueError("it steers the whole team, not one defender as stated.")
        for name, recorded in interface.record().items():
            stated = getattr(self, name, None)
            if stated is not None and stated != (recorded or "none"):
                raise ValueError(f"its {name} is {recorded or 'none'}, not {stated} as stated.")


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
