"""The frozen description of one engagement."""

import dataclasses
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from swarm_gym.common.checks import Array, controls_of, number, one_of, sequence, table, whole
from swarm_gym.scenario.constants import Constants
from swarm_gym.scenario.custom.damage_law import DamageLaw, check_damage
from swarm_gym.scenario.custom.model import SwarmModel
from swarm_gym.scenario.models import MODELS, constant_priors, parameters_of
from swarm_gym.scenario.parameters import Parameter, constant_parameters
from swarm_gym.scenario.prior import Priors
from swarm_gym.scenario.sensor import Sensor
from swarm_gym.scenario.start_parameters import check_start_names, start_parameters
from swarm_gym.scenario.starts import Group, Leader, Point, Start, as_point
from swarm_gym.scenario.stiffness import StepTest
from swarm_gym.scenario.theta_forms import Thetas, theta_dicts

COUPLINGS = ("decoupled", "weighted", "sampled")
LIMITS = {"attackers": 10_000, "defenders": 1_000, "horizon": 1_000}
MAX_SUBSTEPS = 1_000
MAX_LEADERS = 16

PINCER = Start(tuple(Group(c, 2) for c in [(15, 0, 3), (0, 15, -3), (-15, 0, 3), (0, -15, -3)]))
PICKET = Start((Group((0, 0, 0), 6),))


def _checked_model(model: Any) -> str | SwarmModel:
    if isinstance(model, SwarmModel):
        return model
    if isinstance(model, str) and ":" in model:
        raise ValueError(
            f"model {model!r} is not imported, since a scenario is only data. "
            "Pass the SwarmModel itself, or give it to a command as --model."
        )
    return one_of("model", model, MODELS)


@dataclass(frozen=True)
class Scenario:
    """Everything that defines an engagement. The defaults are `SwarmDefense-v0`.

    Args:
        attackers: Their number, N.
        defenders: Their number, K.
        horizon: The number of steps in an episode. Each holds a control for one time unit.
        step: The integrator's substep. It must divide 1.
        model: The forces within the swarm: "potential", "boids" or a `SwarmModel`.
        coupling: What damage does to motion. Under "decoupled", nothing. Under "weighted", survival
            scales the forces that an agent exerts. Under "sampled", agents are destroyed at random.
        constants: The known quantities of the physics.
        attacker_start: Where the attackers begin.
        defender_start: Where the defenders begin.
        leaders: Moving points that draw the attackers along.
        prior: How θ is drawn. It maps a parameter to a number (fixed), a pair (uniform) or a
            `Prior`. Parameters left out keep the model's default. `bearing`, and
            `distance_k`, `azimuth_k` and `rise_k` for group k, make the attackers' start random.
            `K1`, `K2`, `lambda_D` and `sigma_D` take the place of those constants.
        effort: The price of control: ρ in the running cost ρ/2 |u|².
        hvu_velocity: The HVU's own. Positions stay relative to it, and velocities absolute.
        damage: How damage falls with distance, or None for Φ(-r²/sigma).
        sensor: What can be observed of the attackers, or None for everything.
    """

    attackers: int = 100
    defenders: int = 10
    horizon: int = 45
    step: float = 0.1
    model: str | SwarmModel = "potential"
    coupling: str = "decoupled"
    constants: Constants = field(default_factory=Constants)
    attacker_start: Start = PINCER
    defender_start: Start = PICKET
    leaders: tuple[Leader, ...] = ()
    prior: Mapping[str, Any] = field(default_factory=dict)
    effort: float = 0.0
    hvu_velocity: Point = (0.0, 0.0, 0.0)
    damage: DamageLaw | None = None
    sensor: Sensor | None = None

    def __post_init__(self) -> None:
        for name, limit in LIMITS.items():
            object.__setattr__(self, name, whole(name, getattr(self, name), 1, limit))
        _checked_model(self.model)
        one_of("coupling", self.coupling, COUPLINGS)
        object.__setattr__(self, "step", number("step", self.step, 1 / MAX_SUBSTEPS, 1))
        object.__setattr__(self, "effort", number("effort", self.effort, 0))
        object.__setattr__(self, "leaders", sequence("leaders", self.leaders))
        object.__setattr__(self, "hvu_velocity", as_point("hvu_velocity", self.hvu_velocity))
        self._check_parts()
        object.__setattr__(self, "prior", self._completed_prior())
        self._check_constants()
        ranges = {**self.priors, **constant_priors(self.model, self.constants, self.priors)}
        self._check_damage({name: [law.low, law.high] for name, law in ranges.items()})
        self._check_step()
        self._check_ramp()

    @cached_property
    def _parameters(self) -> dict[str, Parameter]:
        always = parameters_of(self.model)
        optional = constant_parameters(self.constants) | start_parameters(self.attacker_start)
        return always | {name: each for name, each in optional.items() if name not in always}

    def _completed_prior(self) -> Priors:
        parameters = self._parameters
        given = table("prior", self.prior)
        check_start_names(self.attacker_start, given)
        for name in given:
            one_of(f"{self.model} parameter", name, parameters)
        names = [name for name in parameters if name in given or name in parameters_of(self.model)]
        priors = Priors({name: given.get(name, parameters[name].prior) for name in names})
        for name, prior in priors.items():
            for end in (prior.low, prior.high):
                parameters[name].checked(f"Prior of {name}: every value", end)
        return priors

    def _check_parts(self) -> None:
        parts: list[tuple[str, Any, type]] = [
            ("constants", self.constants, Constants),
            ("attacker_start", self.attacker_start, Start),
            ("defender_start", self.defender_start, Start),
            *(("Each of leaders", leader, Leader) for leader in self.leaders),
        ]
        optional = [("damage", self.damage, DamageLaw), ("sensor", self.sensor, Sensor)]
        parts += [each for each in optional if each[1] is not None]
        for name, part, kind in parts:
            if not isinstance(part, kind):
                raise ValueError(f"{name} must be a {kind.__name__}, got {part!r}.")
        whole("The number of leaders", len(self.leaders), 0, MAX_LEADERS)
        self.attacker_start.place("attackers", self.attackers)
        self.defender_start.place("defenders", self.defenders)

    def _check_constants(self) -> None:
        for name, law in constant_priors(self.model, self.constants, self.priors).items():
            value = getattr(self.constants, name)
            if value != getattr(Constants, name) and not law.low <= value <= law.high:
                unused = f"The prior names {name}, so the constant {name} = {value:g} is not used."
                warnings.warn(unused, stacklevel=4)

    def _check_damage(self, values: Mapping[str, Any]) -> None:
        for name in ("sigma_A", "sigma_D"):
            if self.damage and name in values:
                check_damage(self.damage, name, np.asarray(values[name]))

    def _check_step(self) -> None:
        step_test(self).check()
        if abs(self.substeps * self.step - 1) > 1e-4:
            raise ValueError(f"step must divide 1, as {1 / self.substeps:.6g} does: {self.step:g}.")

    def _check_ramp(self) -> None:
        forces = {} if isinstance(self.model, str) else self.model.forces()
        jumping = [term for term, force in forces.items() if force.jumps_elsewhere]
        if self.constants.ramp and jumping:
            warnings.warn(
                f"ramp leaves the jump in {' and '.join(jumping)} sharp, since it spreads only "
                "tests of r itself against a range, such as r < theta['reach'].",
                stacklevel=2,
            )

    @property
    def substeps(self) -> int:
        """How many integrator substeps make one step."""
        return round(1 / self.step)

    @property
    def control_shape(self) -> tuple[int, int, int]:
        """The shape of a plan's controls: (horizon, K, 3)."""
        return self.horizon, self.defenders, 3

    @cached_property
    def priors(self) -> Priors:
        """`prior`, with every entry a `Prior`."""
        return Priors(self.prior)

    def effort_of(self, controls: Any) -> Any:
        """Price some controls.

        Args:
            controls: A `Plan`, or (..., steps, K, 3) that are already within their bounds.

        Returns:
            ∫ ρ/2 |u|² dt, with the leading axes of `controls`.
        """
        return self.effort / 2 * np.square(controls_of(controls), dtype=float).sum((-3, -2, -1))

    def replace(self, **changes: Any) -> "Scenario":
        """Make a scenario that differs from this one in some fields.

        Args:
            **changes: The new values. A new `prior` is laid over the present one. A new `model`
                brings its own default laws, in place of the present model's. A new `attacker_start`
                drops the laws of the groups that it lacks.

        Returns:
            The new scenario.
        """
        table("scenario", changes, [f.name for f in dataclasses.fields(self)])
        kept = parameters_of(_checked_model(changes.get("model", self.model)))
        start = changes.get("attacker_start", self.attacker_start)
        placing = start_parameters(start) if isinstance(start, Start) else {}
        constants = constant_parameters(self.constants).keys() - parameters_of(self.model).keys()
        prior = {
            name: law
            for name, law in self.prior.items()
            if name in placing
            or name in constants
            or (name in kept and law != self._parameters[name].prior)
        }
        prior |= table("prior", changes.get("prior", {}))
        return dataclasses.replace(self, **{**changes, "prior": prior})

    def with_uncertain(self, names: Iterable[str] | None) -> "Scenario":
        """Hide fewer parameters.

        Args:
            names: Those that stay uncertain. None changes nothing.

        Returns:
            A scenario in which the others are fixed at their nominal values.
        """
        return self if names is None else self.replace(prior=self.priors.only(names))

    def check_theta(self, theta: Any) -> dict[str, float]:
        """Accept any physically valid values, with a warning if the step is too coarse for them.

        Args:
            theta: A dict of some of the parameters, or an array of them all in the order of
                `prior`. They may lie outside the prior.

        Returns:
            The same values, as floats by name.
        """
        given = theta_dicts(theta, list(self.prior), "theta")
        if len(given) != 1:
            raise ValueError(f"theta must be one value of θ, but there are {len(given)}.")
        values = self._valid_theta(given[0])
        step_test(self).warn_of([values])
        self._check_damage(values)
        return values

    def _valid_theta(self, theta: Any) -> dict[str, float]:
        return {
            one_of("parameter", name, self.prior): self._parameters[name].checked(name, value)
            for name, value in table("theta", theta).items()
        }

    def theta_rows(self, thetas: Thetas) -> Array:
        """Check values of θ, and turn them into an array.

        Args:
            thetas: A dict for each episode, a dict of columns, or an array. What a dict leaves out
                is nominal.

        Returns:
            (M, parameters), in the order of `prior`.
        """
        nominal = self.priors.nominal
        dicts = [nominal | self._valid_theta(theta) for theta in theta_dicts(thetas, list(nominal))]
        if not dicts:
            raise ValueError("thetas is empty; pass [{}] for the nominal θ.")
        step_test(self).warn_of(dicts)
        rows = np.array([list(theta.values()) for theta in dicts])
        self._check_damage(dict(zip(nominal, rows.T, strict=True)))
        return rows


def step_test(scenario: Scenario) -> StepTest:
    return StepTest(
        scenario.step,
        scenario.model,
        scenario.constants,
        scenario.priors,
        scenario.leaders,
        scenario.attackers,
        scenario.defenders,
        scenario.attacker_start,
        scenario.defender_start,
        scenario.horizon,
        scenario.hvu_velocity,
    )
