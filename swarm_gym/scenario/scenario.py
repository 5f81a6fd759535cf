"""The frozen description of one engagement."""

import dataclasses
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Annotated, Any

import numpy as np

from swarm_gym.common.checks import (
    KEY,
    Array,
    Check,
    NonNegative,
    among,
    controls_of,
    number,
    one_of,
    parse,
    table,
    validated,
    whole,
    whole_within,
    within,
)
from swarm_gym.scenario.constants import Constants, Sensor
from swarm_gym.scenario.custom.damage_law import DamageLaw, check_damage
from swarm_gym.scenario.custom.model import SwarmModel
from swarm_gym.scenario.models import HIDEABLE, MODELS, hidden_constants, parameters_of
from swarm_gym.scenario.prior import Parameter, Prior, Priors, Thetas, theta_dicts
from swarm_gym.scenario.starts import (
    Group,
    Leader,
    Point,
    Start,
    check_start_names,
    start_parameters,
)
from swarm_gym.scenario.stiffness import StepTest

COUPLINGS = ("decoupled", "weighted", "sampled")
MAX_LEADERS = 16
PINCER = (15, 0, 3), (0, 15, -3), (-15, 0, 3), (0, -15, -3)


def _model(model: Any, what: str = KEY) -> str | SwarmModel:
    if isinstance(model, SwarmModel | Mapping):
        return parse(SwarmModel, model, "model")
    if isinstance(model, str) and ":" in model:
        raise ValueError(
            f"{what} {model!r} is not imported, since a scenario is only data. "
            "Pass the SwarmModel itself, or give it to a command as --model."
        )
    return one_of(what, model, MODELS)


def _damage(law: Any) -> DamageLaw:
    if not isinstance(law, DamageLaw | Mapping):
        raise ValueError(f"{KEY} must be a DamageLaw, got {law!r}.")
    return law if isinstance(law, DamageLaw) else DamageLaw(law)


@validated
@dataclass(frozen=True)
class Scenario:
    """Everything that defines an engagement. The defaults are `SwarmDefense-v0`.

    Args:
        attackers: Their number, N.
        defenders: Their number, K.
        horizon: The number of steps in an episode. Each holds a control for one time unit.
        step: The integrator's longest substep. It must divide 1. Stiff forces get a shorter one.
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

    attackers: Annotated[int, whole_within(1, 10_000)] = 100
    defenders: Annotated[int, whole_within(1, 1_000)] = 10
    horizon: Annotated[int, whole_within(1, 1_000)] = 45
    step: Annotated[float, within(1e-3, 1)] = 0.1
    model: Annotated[str | SwarmModel, Check(_model)] = "potential"
    coupling: Annotated[str, among(COUPLINGS)] = "decoupled"
    constants: Constants = field(default_factory=Constants)
    attacker_start: Start = field(
        default_factory=lambda: Start(tuple(Group(center, 2) for center in PINCER))
    )
    defender_start: Start = field(default_factory=lambda: Start((Group((0, 0, 0), 6),)))
    leaders: tuple[Leader, ...] = ()
    prior: Annotated[Mapping[str, Any], Check(lambda laws: table(KEY, laws))] = field(
        default_factory=dict
    )
    effort: NonNegative = 0.0
    hvu_velocity: Point = (0.0, 0.0, 0.0)
    damage: Annotated[DamageLaw, Check(_damage)] | None = None
    sensor: Sensor | None = None

    def __post_init__(self) -> None:
        if abs((stated := round(1 / self.step)) * self.step - 1) > 1e-4:
            raise ValueError(f"step must divide 1, as {1 / stated:.6g} does: {self.step:g}.")
        whole("The number of leaders", len(self.leaders), 0, MAX_LEADERS)
        self.attacker_start.place("attackers", self.attackers)
        self.defender_start.place("defenders", self.defenders)
        object.__setattr__(self, "prior", self._completed_prior())
        hidden = hidden_constants(self.model, self.prior)
        for name in hidden:
            value = getattr(self.constants, name)
            if value not in (getattr(Constants, name), self.priors[name].nominal):
                raise ValueError(
                    f"constants sets {name} = {value:g}, but the prior names {name} too, and would "
                    "override it. Leave it out of one of them."
                )
        laws = {name: self.priors[name] for name in ("sigma_A", *hidden)}
        ranges = {name: [law.low, law.high] for name, law in laws.items()}
        self._check_damage({"sigma_D": self.constants.sigma_D} | ranges)
        self._note_sharp_jumps()

    @cached_property
    def _parameters(self) -> dict[str, Parameter]:
        always = parameters_of(self.model)
        constants = {
            name: Parameter(Prior.fixed(getattr(self.constants, name)), least)
            for name, least in HIDEABLE.items()
            if name not in always
        }
        return always | constants | start_parameters(self.attacker_start)

    def _completed_prior(self) -> Priors:
        parameters, given = self._parameters, self.prior
        check_start_names(self.attacker_start, given)
        for name in given:
            one_of(f"{self.model} parameter", name, parameters)
        names = [name for name in parameters if name in given or name in parameters_of(self.model)]
        priors = Priors({name: given.get(name, parameters[name].prior) for name in names})
        for name, prior in priors.items():
            for end in (prior.low, prior.high):
                self._valid(name, end, f"Prior of {name}: every value")
        return priors

    def _valid(self, name: str, value: Any, what: str) -> float:
        return number(what, value, self._parameters[name].minimum, self._parameters[name].maximum)

    def _check_damage(self, values: Mapping[str, Any]) -> None:
        for name in ("sigma_A", "sigma_D"):
            if self.damage and name in values:
                check_damage(self.damage, name, np.asarray(values[name]))

    def _note_sharp_jumps(self) -> None:
        forces = {} if isinstance(self.model, str) else self.model.forces()
        jumping = [term for term, force in forces.items() if force.jumps_elsewhere]
        if self.constants.ramp and jumping:
            warnings.warn(
                f"ramp leaves the jump in {' and '.join(jumping)} sharp, since it spreads only "
                "tests of r itself against a range, such as r < theta['reach'].",
                stacklevel=5,
            )

    @cached_property
    def _step_test(self) -> StepTest:
        return StepTest(self)

    @cached_property
    def substeps(self) -> int:
        """How many substeps make one step: 1 / `step`, or more if the prior needs them."""
        return self._step_test.substeps({})

    def substeps_for(self, theta: Mapping[str, float]) -> int:
        """Those of an episode with this θ, which may need still more if it is outside the prior."""
        priors = self.priors
        if all(priors[name].low <= value <= priors[name].high for name, value in theta.items()):
            return self.substeps
        return max(self.substeps, self._step_test.substeps(theta))

    @property
    def control_shape(self) -> tuple[int, int, int]:
        """The shape of a plan's controls: (horizon, K, 3)."""
        return self.horizon, self.defenders, 3

    @property
    def hides_state(self) -> bool:
        """Whether it has a sensor that shows less than everything."""
        return self.sensor not in (None, Sensor())

    @cached_property
    def priors(self) -> Priors:
        """`prior`, with every entry a `Prior`."""
        return Priors(self.prior)

    def effort_of(self, controls: Any) -> Any:
        """∫ ρ/2 |u|² dt of a `Plan`, or of controls (..., steps, K, 3) within their bounds."""
        return self.effort / 2 * np.square(controls_of(controls), dtype=float).sum((-3, -2, -1))

    def replace(self, **changes: Any) -> "Scenario":
        """A scenario that differs from this one in some fields.

        A new `prior`, or a dict of `constants`, is laid over the present one. The prior takes the
        place of any constant that it names. A new `model` brings its own default laws, in place of
        the present model's. A new `attacker_start` drops the laws of the groups that it lacks.
        """
        table("scenario", changes, [f.name for f in dataclasses.fields(self)])
        model = changes["model"] = _model(changes.get("model", self.model), "model")
        start = parse(Start, changes.get("attacker_start", self.attacker_start), "attacker_start")
        lasting = {*start_parameters(start), *hidden_constants(self.model, self.prior)}
        kept = parameters_of(model)
        prior = {
            name: law
            for name, law in self.prior.items()
            if name in lasting or (name in kept and law != self._parameters[name].prior)
        }
        prior |= table("prior", changes.get("prior", {}))
        cleared = {name: getattr(Constants, name) for name in hidden_constants(model, prior)}
        if isinstance(given := changes.get("constants", {}), Mapping):
            changes["constants"] = {**dataclasses.asdict(self.constants), **cleared, **given}
        return dataclasses.replace(self, **{**changes, "prior": prior})

    def with_uncertain(self, names: Iterable[str] | None) -> "Scenario":
        """Fix every parameter but these at its nominal value. None changes nothing."""
        return self if names is None else self.replace(prior=self.priors.only(names))

    def check_theta(self, theta: Any) -> dict[str, float]:
        """One θ as floats by name, from a dict of some parameters or an array of them all.

        Any physically valid values are accepted, inside the prior or not.
        """
        given = theta_dicts(theta, list(self.prior), "theta")
        if len(given) != 1:
            raise ValueError(f"theta must be one value of θ, but there are {len(given)}.")
        values = self._valid_theta(given[0])
        self.substeps_for(values)  # This refuses a θ that is too stiff.
        self._check_damage(values)
        return values

    def _valid_theta(self, theta: Mapping[str, Any]) -> dict[str, float]:
        return {
            one_of("parameter", name, self.prior): self._valid(name, value, name)
            for name, value in theta.items()
        }

    def theta_rows(self, thetas: Thetas, complete: bool = False) -> Array:
        """Check values of θ, and return them as (M, parameters) in the order of `prior`.

        What a dict leaves out is nominal, or is refused if they must be `complete`.
        """
        nominal = self.priors.nominal
        is_table = type(thetas) is np.ndarray and thetas.ndim == 2 and thetas.dtype == float
        if is_table and len(rows := np.array(thetas)) > 2:  # Its extremes stand for all its rows.
            self.theta_rows(np.stack([rows.min(0), rows.max(0)]))
            return rows
        given = [self._valid_theta(theta) for theta in theta_dicts(thetas, list(nominal))]
        if not given:
            raise ValueError("thetas is empty; pass [{}] for the nominal θ.")
        missing = [name for name in nominal if any(name not in theta for theta in given)]
        if complete and missing:
            raise ValueError(f"theta lacks {', '.join(missing)}.")
        rows = np.array([list((nominal | theta).values()) for theta in given])
        self._check_damage(dict(zip(nominal, rows.T, strict=True)))
        return rows


def weighted_twin(scenario: Scenario) -> Scenario:
    """For use inside a method that needs a gradient, which `sampled` coupling does not have."""
    return scenario.replace(coupling="weighted") if scenario.coupling == "sampled" else scenario
