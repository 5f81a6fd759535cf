"""`SwarmModel`: the forces that a user writes."""

import reprlib
import unicodedata
import warnings
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, field, fields
from functools import cached_property
from typing import Any, TypeAlias

from swarm_gym.common.checks import LARGEST, table, whole
from swarm_gym.scenario.constants import Constants
from swarm_gym.scenario.custom.force import Force, force_of, parameters_in
from swarm_gym.scenario.custom.formula import TERMS, Formula, read_formula
from swarm_gym.scenario.custom.probes import check_finite
from swarm_gym.scenario.parameters import ATTRITION, Parameter
from swarm_gym.scenario.prior import Priors
from swarm_gym.scenario.start_parameters import is_start_parameter

MAX_PARAMETERS = 64
MAX_NAME_LENGTH = 64

Term: TypeAlias = Callable[..., Any] | Formula | Mapping[str, Any] | None


@dataclass(frozen=True)
class SwarmModel:
    """A swarm of your own, for `Scenario(model=...)`: up to three forces on an attacker.

    Each is called once, on CasADi symbols, and returns a 3-vector. Only the operations that it did
    are kept, so the model is plain data. Pair terms are summed over the other agents, weighted by
    the coupling. Tracking, damping, leaders and attrition are added as for the built-in models.

    Args:
        name: A label.
        prior: Each parameter's default law: a number (fixed), a pair (uniform) or a `Prior`.
        between_attackers: `(d, dv, r, theta)`, the force from another attacker. `d` and `dv` are
            this attacker's position and velocity minus the other's, `r` is the softened distance,
            and `theta` maps the names in `prior` to their values.
        from_defender: `(d, dv, r, theta)`, the force from a defender.
        alone: `(x, v, theta)`, a force of the attacker's own position and velocity.

    Raises:
        ValueError: If a term cannot be used. The message names the term and the cause.
    """

    name: str
    prior: Mapping[str, Any] = field(default_factory=dict)
    _: KW_ONLY
    between_attackers: Term = None
    from_defender: Term = None
    alone: Term = None

    def __post_init__(self) -> None:
        if not _is_short_text(self.name):
            raise ValueError(
                f"A model's name must be one line of 1 to {MAX_NAME_LENGTH} characters, "
                f"got {reprlib.repr(self.name)}."
            )
        is_stored = isinstance(self.prior, list)
        priors = _checked_prior(self.prior)
        object.__setattr__(self, "prior", priors)
        for term in TERMS:
            if (given := getattr(self, term)) is not None:
                object.__setattr__(self, term, _formula(term, given, priors))
        for term, force in self.forces().items():
            check_finite(term, force, priors)
        self._check_use(is_stored)

    def _check_use(self, is_stored: bool) -> None:
        """A parameter reaches the simulator through the terms alone. A saved model must open."""
        outputs = [node for force in self.forces().values() for node in force.components]
        used = parameters_in(outputs, list(self.prior))
        for name in self.prior:
            if name in (constant.name for constant in fields(Constants)):
                clash = f"The model's parameter {name} does not set the scenario's constant {name}"
                if not (name in used or is_stored):
                    raise ValueError(f"{clash}, and no term uses it. Set that in the scenario.")
                warnings.warn(f"{clash}, which Constants sets.", stacklevel=4)
            elif name not in used:
                idle = f"No term of the model uses its parameter {name}, so it changes nothing."
                warnings.warn(idle, stacklevel=4)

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
        """Write the model as files hold it.

        Returns:
            JSON values, which `SwarmModel(**table)` reads back.
        """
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


def _is_short_text(name: Any) -> bool:
    sized = isinstance(name, str) and 1 <= len(name) <= MAX_NAME_LENGTH
    return sized and all(unicodedata.category(letter) not in ("Cc", "Cs") for letter in name)


def _checked_prior(given: Any) -> Priors:
    entries = given if isinstance(given, list) else list(table("prior", given).items())
    whole("The number of a model's parameters", len(entries), 0, MAX_PARAMETERS)
    laws: dict[str, Any] = {}
    for entry in entries:
        if not (isinstance(entry, list | tuple) and len(entry) == 2):
            raise ValueError(f"prior must map names to laws, got {reprlib.repr(given)}.")
        name, law = entry
        if not (_is_short_text(name) and name.isidentifier()) or name in laws:
            raise ValueError(
                f"A parameter's name must be a Python identifier of up to {MAX_NAME_LENGTH} "
                f"characters, and occur once; got {reprlib.repr(name)}."
            )
        if name in ATTRITION or is_start_parameter(name):
            raise ValueError(f"Every model has {name} already. Set it in the scenario's prior.")
        laws[name] = law
    return Priors(laws)


def _formula(term: str, given: Any, priors: Priors) -> Formula:
    if callable(given):
        from swarm_gym.scenario.custom.tracing import trace  # A stored model needs no CasADi.

        given = trace(term, given, priors)
    return read_formula(term, given, priors)
