"""θ: what is believed about it before an episode, and the forms in which a user may give it."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from swarm_gym.common.checks import (
    LARGEST,
    SMALLEST,
    Array,
    finite_array,
    number,
    one_of,
    real_array,
    sequence,
    table,
)

Thetas: TypeAlias = Sequence[Mapping[str, float]] | Mapping[str, ArrayLike] | ArrayLike
"""Values of θ: a dict for each episode; one dict of columns, in which a number stands for all
episodes; or an array (M, parameters) in the order of the prior. What a dict leaves out is nominal.
"""


def _finite(what: str, value: Any) -> float:
    return number(what, value, -1e300, 1e300)


@dataclass(frozen=True)
class Prior:
    """How one hidden parameter is drawn. Build it with `fixed`, `uniform` or `scipy`.

    It lies between `low` and `high`, and is `nominal` when it is not drawn. `distribution` is a
    name in `scipy.stats` with its `arguments`, or None for a uniform law.
    """

    nominal: float
    low: float
    high: float
    distribution: str | None = None
    arguments: tuple[tuple[str, float], ...] = ()

    def __post_init__(self) -> None:
        for name in ("low", "high", "nominal"):
            value = getattr(self, name)
            endless = self.distribution is not None and name != "nominal" and math.isinf(value)
            object.__setattr__(self, name, float(value) if endless else _finite(name, value))
        if self.low > self.high:
            raise ValueError(f"bounds are reversed: low {self.low:g} exceeds high {self.high:g}.")
        if not self.low <= self.nominal <= self.high:
            raise ValueError(f"nominal {self.nominal:g} is outside [{self.low:g}, {self.high:g}].")
        if self.distribution is not None and (self.low, self.high) != self.law.support():
            raise ValueError(f"low and high are not those of {self.distribution}: use Prior.scipy.")

    @classmethod
    def fixed(cls, value: float) -> "Prior":
        """A parameter that is known."""
        value = _finite("the value", value)
        return cls(value, value, value)

    @classmethod
    def uniform(cls, low: float, high: float, nominal: float | None = None) -> "Prior":
        """A parameter that is equally likely anywhere in a range, and nominally at its middle."""
        middle = (_finite("low", low) + _finite("high", high)) / 2
        return cls(middle if nominal is None else nominal, low, high)

    @classmethod
    def scipy(cls, distribution: str, nominal: float | None = None, **arguments: float) -> "Prior":
        """A parameter with a continuous distribution of `scipy.stats`, and nominally its median.

        The `arguments` have SciPy's names, such as `loc` and `scale`. An `ocp.Problem` takes any
        distribution, such as "norm". A scenario takes only bounded ones.
        """
        if not isinstance(distribution, str):
            raise ValueError(f"distribution must be a name in scipy.stats, got {distribution!r}.")
        pairs = tuple(sorted((name, _finite(name, value)) for name, value in arguments.items()))
        law = _scipy_law(distribution, pairs)
        low, high = law.support()
        if np.isnan(low):
            raise ValueError(f"{dict(pairs)} are not valid arguments of {distribution}.")
        return cls(law.median() if nominal is None else nominal, low, high, distribution, pairs)

    @property
    def is_fixed(self) -> bool:
        """Whether it has only one value."""
        return self.low == self.high

    @property
    def is_bounded(self) -> bool:
        """Whether `low` and `high` are both finite."""
        return math.isfinite(self.high - self.low)

    @property
    def law(self) -> Any:
        """The frozen `scipy.stats` distribution of a prior built with `scipy`."""
        return _scipy_law(self.distribution, self.arguments)

    def quantile(self, probability: Array) -> Array:
        """Turn uniform draws from [0, 1] into draws of this parameter."""
        if self.distribution is None:
            return self.low + (self.high - self.low) * probability
        if not self.is_bounded:  # A Sobol point can be exactly 0.
            probability = np.clip(probability, 2.0**-53, 1 - 2.0**-53)
        return np.asarray(self.law.ppf(probability))

    def to_table(self) -> dict[str, Any]:
        """Its entry in the `[prior]` table of a scenario file."""
        if self.distribution is None:
            return {"low": self.low, "high": self.high, "nominal": self.nominal}
        return {"distribution": self.distribution, "nominal": self.nominal, **dict(self.arguments)}


@lru_cache(maxsize=256)
def _scipy_law(name: str, arguments: tuple[tuple[str, float], ...]) -> Any:
    from scipy import stats  # It is slow to import, and uniform priors never need it.

    families = {k: v for k, v in vars(stats).items() if isinstance(v, stats.rv_continuous)}
    family = families[one_of("distribution", name, families)]
    shapes = family.shapes.split(", ") if family.shapes else []
    given = table(name, dict(arguments), [*shapes, "loc", "scale"])
    if missing := [shape for shape in shapes if shape not in given]:
        raise ValueError(f"{name} needs {', '.join(missing)}.")
    return family(**given)


def _as_prior(spec: Any) -> Prior:
    if isinstance(spec, Prior):
        return spec
    if isinstance(spec, Mapping):
        if "distribution" in spec:
            return Prior.scipy(**spec)
        bounds = table("prior", spec, ("low", "high", "nominal", "distribution"))
        if not {"low", "high"} <= bounds.keys():
            raise ValueError("give both low and high, or a distribution.")
        return Prior.uniform(**bounds)
    if isinstance(spec, list | tuple) or getattr(spec, "ndim", 0) > 0:
        if len(spec) != 2:
            raise ValueError(f"a range is [low, high], got {spec!r}.")
        return Prior.uniform(*spec)
    # It is a frozen distribution, such as stats.norm(1, 0.1).
    if hasattr(spec, "dist") and hasattr(spec, "kwds"):
        names = [*(spec.dist.shapes or "").replace(",", " ").split(), "loc", "scale"]
        return Prior.scipy(spec.dist.name, **dict(zip(names, spec.args, strict=False)), **spec.kwds)
    return Prior.fixed(spec)


def _check_limits(prior: Prior) -> None:
    if not prior.is_bounded:
        raise ValueError(f"{prior.distribution} is unbounded; use one such as truncnorm or beta.")
    for name, value in prior.arguments:
        number(name, value)


class Priors(Mapping[str, Prior]):
    """Independent priors by name, immutable.

    Each is given as a number (fixed), a pair (uniform), a `Prior` or a frozen SciPy distribution.
    `limited` holds them to what the simulator takes: bounded laws, with arguments up to 1e6.
    """

    def __init__(self, specs: Mapping[str, Any], limited: bool = True) -> None:
        self._priors: dict[str, Prior] = {}
        for name, spec in table("prior", specs).items():
            try:
                self._priors[name] = _as_prior(spec)
                if limited:
                    _check_limits(self._priors[name])
            except ValueError as error:
                raise ValueError(f"Prior of {name}: {error}") from error

    def __getitem__(self, name: str) -> Prior:
        return self._priors[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._priors)

    def __len__(self) -> int:
        return len(self._priors)

    def __hash__(self) -> int:
        return hash(frozenset(self._priors.items()))

    def __repr__(self) -> str:
        return repr(self._priors)

    @property
    def uncertain(self) -> list[str]:
        """The names of the parameters that are not fixed."""
        return [name for name, prior in self._priors.items() if not prior.is_fixed]

    @property
    def nominal(self) -> dict[str, float]:
        """Every parameter's nominal value."""
        return {name: prior.nominal for name, prior in self.items()}

    def only(self, names: Any) -> "Priors":
        """Fix every parameter but these at its nominal value."""
        names = [names] if isinstance(names, str) else sequence("uncertain", names)
        for name in names:
            if self[one_of("parameter", name, self)].is_fixed:
                raise ValueError(f"{name} cannot be uncertain: its prior is a fixed value.")
        return Priors({k: p if k in names else p.nominal for k, p in self.items()}, limited=False)

    def quantiles(self, probabilities: Array) -> Array:
        """Turn uniform draws (M, uncertain parameters) into rows of θ, (M, parameters)."""
        draws = iter(probabilities.T)
        rows = np.empty((len(probabilities), len(self)))
        for column, prior in enumerate(self._priors.values()):
            rows[:, column] = prior.nominal if prior.is_fixed else prior.quantile(next(draws))
        return rows

    def as_dicts(self, rows: Array) -> list[dict[str, float]]:
        """A dict for each row of θ."""
        return [dict(zip(self._priors, row, strict=True)) for row in rows.tolist()]


class Parameter(NamedTuple):
    """A default prior, and the least and greatest values that are valid."""

    prior: Prior
    minimum: float
    is_cutoff: bool = False  # The force jumps at this range.
    maximum: float = LARGEST


ATTRITION = {
    "lambda_A": Parameter(Prior(0.05, 0.01, 0.09), minimum=0.0),
    "sigma_A": Parameter(Prior(2.0, 1.5, 2.5), minimum=SMALLEST),
}


def theta_dicts(thetas: Any, names: Sequence[str], what: str = "thetas") -> list[dict[str, Any]]:
    """The one reader of `Thetas`: a dict for each episode, with names and values unchecked."""
    if isinstance(thetas, dict) and all(isinstance(value, float) for value in thetas.values()):
        return [thetas]  # An env meets this at every reset.
    # A data frame and a structured array name their columns, which may come in any order.
    labels = getattr(thetas, "columns", None)
    labels = getattr(getattr(thetas, "dtype", None), "names", None) if labels is None else labels
    if labels is not None:
        thetas = {name: thetas[name] for name in labels}
    elif hasattr(thetas, "keys"):
        thetas = dict(thetas)
    if isinstance(thetas, Mapping):
        return _from_columns(thetas)
    rows = thetas if hasattr(thetas, "shape") else sequence(what, thetas)
    if isinstance(rows, tuple) and (not rows or any(isinstance(row, Mapping) for row in rows)):
        return [table("theta", row) for row in rows]
    array = finite_array(what, rows)
    if array.ndim not in (1, 2) or array.shape[-1] != len(names) or not array.size:
        raise ValueError(
            f"{what} must be dicts, a dict of columns, or an array (episodes, {len(names)}) with "
            f"the columns {', '.join(names)}; got shape {array.shape}."
        )
    return [dict(zip(names, row, strict=True)) for row in np.atleast_2d(array).tolist()]


def _from_columns(given: Mapping[str, Any]) -> list[dict[str, Any]]:
    columns = {
        name: real_array(name, values)
        for name, values in given.items()
        if isinstance(values, list | tuple | range) or getattr(values, "ndim", 0) > 0
    }
    shapes = {name: column.shape for name, column in columns.items()}
    if len(set(shapes.values())) > 1 or any(len(shape) > 1 for shape in shapes.values()):
        raise ValueError(f"Give each parameter one value, or one for each episode; got {shapes}.")
    rows = zip(*(column.tolist() for column in columns.values()), strict=True) if columns else [()]
    return [{**given, **dict(zip(columns, row, strict=True))} for row in rows]
