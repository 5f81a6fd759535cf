"""`SwarmModel`: the forces that a user writes."""

import itertools
import unicodedata
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, fields
from functools import cached_property
from typing import Annotated, Any

import numpy as np

from swarm_gym.common.checks import LARGEST, Array, Check, parse, table, validated, whole
from swarm_gym.scenario.constants import Constants
from swarm_gym.scenario.custom.expressions import evaluate, in_order
from swarm_gym.scenario.custom.force import Force, force_of, inputs_at, parameter, parameters_in
from swarm_gym.scenario.custom.formula import TERMS, Formula, Function, read_formula
from swarm_gym.scenario.prior import ATTRITION, Parameter, Prior, Priors
from swarm_gym.scenario.starts import is_start_parameter

MAX_PARAMETERS = 64
MAX_NAME_LENGTH = 64
_MOST_AXES = 6  # Past this many uncertain parameters, the prior's corners are sampled.
_READ_LATER = Check(lambda given: given)  # A term needs the prior, whose form tells who wrote it.


@validated
@dataclass(frozen=True)
class SwarmModel:
    """A swarm of your own, for `Scenario(model=...)`: up to three forces on an attacker.

    Each is called once, on CasADi symbols, and returns a 3-vector. Only the operations that it did
    are kept, so the model is plain data. Pair terms are summed over the other agents, weighted by
    the coupling. Tracking, damping, leaders and attrition are added as for the built-in models.

    `prior` has each parameter's default law: a number (fixed), a pair (uniform) or a `Prior`.
    `between_attackers` and `from_defender` take `(d, dv, r, theta)`: this attacker's position and
    velocity minus the other's, the softened distance, and the parameters' values by name. `alone`
    takes `(x, v, theta)`, with the attacker's own position and velocity.
    """

    name: str
    prior: Annotated[Mapping[str, Any], _READ_LATER] = field(default_factory=dict)
    _: KW_ONLY
    between_attackers: Annotated[Function | None, _READ_LATER] = None
    from_defender: Annotated[Function | None, _READ_LATER] = None
    alone: Annotated[Function | None, _READ_LATER] = None

    def __post_init__(self) -> None:
        has_controls = any(unicodedata.category(letter) in ("Cc", "Cs") for letter in self.name)
        if has_controls or not 1 <= len(self.name) <= MAX_NAME_LENGTH:
            raise ValueError(f"The name must be one line of 1 to {MAX_NAME_LENGTH} characters.")
        is_stored = isinstance(self.prior, list) and not any(map(callable, self.formulas.values()))
        priors = _checked_prior(self.prior)
        object.__setattr__(self, "prior", priors)
        for term, given in self.formulas.items():
            object.__setattr__(self, term, read_formula(term, given, priors))
        for term, force in self.forces().items():
            _check_finite(term, force, priors)
        if not is_stored:
            self._check_names()

    def _check_names(self) -> None:
        outputs = [node for force in self.forces().values() for node in force.components]
        used = parameters_in(outputs, list(self.prior))
        for name in self.prior:
            if name in (constant.name for constant in fields(Constants)):
                raise ValueError(
                    f"The model's parameter {name} would not set the scenario's constant {name}. "
                    "Give it another name, or set that constant in the scenario."
                )
            if name not in used:
                idle = f"No term of the model uses its parameter {name}, so it changes nothing."
                warnings.warn(idle, stacklevel=5)

    def __str__(self) -> str:
        return self.name

    @property
    def formulas(self) -> dict[str, Formula]:
        """The terms that were given, as they are stored."""
        return {term: getattr(self, term) for term in TERMS if getattr(self, term) is not None}

    def forces(self, ramped: bool = False) -> dict[str, Force]:
        """The terms that were given as expressions, with sharp range tests or `ramped` ones."""
        names = tuple(self.prior)
        return {term: force_of(formula, names, ramped) for term, formula in self.formulas.items()}

    @cached_property
    def parameters(self) -> dict[str, Parameter]:
        """Each parameter's default law, and whether a range test reads it."""
        cutoffs = [node for force in self.forces().values() for node in force.cutoffs]
        ranges = parameters_in(cutoffs, list(self.prior))
        return {name: Parameter(law, -LARGEST, name in ranges) for name, law in self.prior.items()}

    def to_table(self) -> dict[str, Any]:
        """The model as files hold it, which `SwarmModel(**table)` reads back."""
        prior = {name: law.to_table() for name, law in self.prior.items()}
        formulas = {term: formula.to_table() for term, formula in self.formulas.items()}
        # A list, since the order is that of a row of θ, and JSON tools may sort a table's keys.
        return {"name": self.name, "prior": [list(entry) for entry in prior.items()], **formulas}

    def _identity(self) -> tuple[Any, ...]:
        return self.name, tuple(self.prior.items()), tuple(self.formulas.items())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, SwarmModel) and self._identity() == other._identity()

    def __hash__(self) -> int:
        return hash(self._identity())


def _checked_prior(given: Any) -> Priors:
    """It is a mapping, or in a file a list of pairs."""
    pairs = given if isinstance(given, list) else list(table("prior", given).items())
    laws = dict(parse(list[tuple[str, Any]], pairs, "prior"))
    whole("The number of a model's parameters", len(laws), 0, MAX_PARAMETERS)
    if len(laws) < len(pairs):
        raise ValueError("The model's prior names a parameter twice.")
    for name in laws:
        if not name.isidentifier():
            raise ValueError(f"A parameter's name must be a Python identifier, got {name!r}.")
        if name in ATTRITION or is_start_parameter(name):
            raise ValueError(f"Every model has {name} already. Set it in the scenario's prior.")
    return Priors(laws)


def corners(force: Force, laws: Sequence[Prior]) -> Array:
    """The nominal θ, and the corners of the box of those parameters that the force uses."""
    used = set(in_order(force.components))
    axes = [i for i, law in enumerate(laws) if parameter(i) in used and not law.is_fixed]
    if len(axes) <= _MOST_AXES:
        sides = np.array(list(itertools.product([False, True], repeat=len(axes))), bool)
    else:
        sides = np.random.default_rng(0).random((2**_MOST_AXES, len(axes))) < 0.5
        sides[0], sides[1] = False, True
    nominal, low, high = np.reshape([(p.nominal, p.low, p.high) for p in laws], (-1, 3)).T
    rows = np.tile(nominal, (len(sides) + bool(axes), 1))
    rows[-len(sides) :, axes] = np.where(sides, high[axes], low[axes])
    return rows


def _check_finite(term: str, force: Force, priors: Priors) -> None:
    """Refuse a term that fails at distances from 1 to 5, at rest or moving."""
    offset, slip = np.random.default_rng(0).normal(0, 0.3, (2, 3, 64))
    offset *= np.linspace(1.01, 4.99, 64) / np.linalg.norm(offset, axis=0)
    slip[:, ::2] = 0
    for theta in corners(force, list(priors.values())):
        values = evaluate(force.components, inputs_at(offset, slip, 0.0, theta))
        finite = np.isfinite(np.broadcast_arrays(*values, offset[0])).all(0)
        if not finite.all():
            at = np.argmin(finite)
            motion = offset[:, at], slip[:, at], np.linalg.norm(offset[:, at])
            point = [*zip(TERMS[term], motion, strict=False), *zip(priors, theta, strict=True)]
            where = ", ".join(f"{name} = {np.round(value, 3).tolist()}" for name, value in point)
            raise ValueError(
                f"{term} is NaN or infinite at {where}. Look for a division by zero, or for a "
                "root, power or logarithm of a negative number."
            )
