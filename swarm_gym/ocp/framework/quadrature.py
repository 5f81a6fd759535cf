"""Nodes and weights in θ: the step from the paper's Problem P to Problem P^M."""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import linalg, special

from swarm_gym.common.checks import Array, finite_array, one_of, whole
from swarm_gym.common.randomness import Stream, generator, sobol
from swarm_gym.scenario.prior import Prior, Priors, theta_dicts

RULES = ("auto", "gauss", "sparse", "sobol", "monte-carlo")
GIVEN = "samples"  # This is the rule of nodes that the user gave.
MAX_NODES = 100_000
MAX_GAUSS_NODES = 500


@dataclass(frozen=True, eq=False)
class Quadrature:
    """The nodes: M values of θ, whose weighted sum stands for the mean over the prior."""

    rule: str
    """How they were placed, such as "gauss" or "sobol"."""
    thetas: Array
    """(M, parameters), in the order of the prior."""
    weights: Array
    """(M,), summing to 1."""

    @property
    def is_sampled(self) -> bool:
        """Whether they were drawn at random."""
        return self.rule in ("sobol", "monte-carlo")


def make_quadrature(
    priors: Priors, nodes: int | None = None, rule: str = "auto", seed: int = 0
) -> Quadrature:
    """`nodes` counts points per axis for "gauss", the level for "sparse", and else all points.

    "auto" is a Gauss grid if that has at most 3 axes and 512 points, and Sobol points otherwise.
    """
    axes = len(priors.uncertain)
    one_of("quadrature rule", rule, RULES)
    if nodes is None:
        is_grid = rule == "gauss" or (rule == "auto" and axes <= 3)
        nodes = {1: 11, 2: 7, 3: 5}.get(axes, 2) if is_grid else 3 if rule == "sparse" else 256
    nodes = whole("nodes", nodes, 1, MAX_NODES)
    if axes == 0:
        return Quadrature("nominal", priors.quantiles(np.zeros((1, 0))), np.ones(1))
    if rule == "auto":
        rule = "gauss" if axes <= 3 and nodes**axes <= 512 else "sobol"
    if rule == "gauss":
        return Quadrature(rule, *_tensor_grid(priors, [nodes] * axes))
    if rule == "sparse":
        return Quadrature(rule, *_sparse_grid(priors, whole("A sparse grid's level", nodes, 1, 12)))
    random = generator(Stream.NODES, seed)
    points = sobol(axes, nodes, random) if rule == "sobol" else random.random((nodes, axes))
    return Quadrature(rule, priors.quantiles(points), np.full(nodes, 1 / nodes))


def given_nodes(priors: Priors, samples: Any, weights: Any) -> tuple[list[str], Quadrature]:
    """The user's own nodes, and the names of their columns: the prior's, and then any others."""
    rows = theta_dicts(samples, list(priors), "samples")
    count = whole("The number of samples", len(rows), 1, MAX_NODES)
    if not rows[0] or any(row.keys() != rows[0].keys() for row in rows):
        raise ValueError("Each of samples must name the same parameters, and at least one.")
    columns = {k: finite_array(f"samples[{k!r}]", [row[k] for row in rows]) for k in rows[0]}
    if missing := [name for name in priors.uncertain if name not in columns]:
        raise ValueError(
            f"samples lacks {', '.join(missing)}, which the prior leaves uncertain. "
            "Give samples of it, or fix it in the prior."
        )
    weights = np.ones(count) if weights is None else finite_array("weights", weights, (count,))
    if weights.min() < 0 or weights.max() == 0:
        raise ValueError("weights must be zero or more, and not all zero.")
    weights = weights / weights.max()
    columns = {name: np.full(count, value) for name, value in priors.nominal.items()} | columns
    thetas = np.column_stack(list(columns.values()))
    return list(columns), Quadrature(GIVEN, thetas, weights / weights.sum())


def _gauss(prior: Prior, count: int) -> tuple[Array, Array]:
    """Gauss-Legendre for a uniform prior, and the Gauss rule of any other."""
    whole("Gauss nodes on one axis", count, 1, MAX_GAUSS_NODES)
    if not prior.is_bounded:
        return _unbounded_gauss(prior, count)
    roots, weights = special.roots_legendre(count if prior.distribution is None else 2_000)
    points = prior.quantile((roots + 1) / 2)
    weights = weights / 2
    if prior.distribution is None:
        return points, weights
    diagonal, beside, _ = _recurrence(points, weights, count)
    values, vectors = linalg.eigh_tridiagonal(diagonal, beside[1:-1])  # Golub-Welsch
    return values, vectors[0] ** 2


def _recurrence(
    points: Array, weights: Array, count: int
) -> tuple[list[float], list[float], Array]:
    """Stieltjes' coefficients from a fine rule, and each point's share of the last moment used."""
    previous = np.zeros_like(points)
    current = np.sqrt(weights)
    diagonal = []
    beside = [0.0]
    for _ in range(count):
        diagonal.append(current @ (points * current))
        following = (points - diagonal[-1]) * current - beside[-1] * previous
        beside.append(float(np.linalg.norm(following)))
        previous = current
        current = following / beside[-1]
    shares = np.abs(points) * previous**2
    return diagonal, beside, shares / shares.sum()


@lru_cache(maxsize=256)
def _unbounded_gauss(prior: Prior, count: int) -> tuple[Array, Array]:
    law = prior.law
    if prior.distribution == "norm":
        roots, weights = special.roots_hermitenorm(count)
        return law.mean() + dict(prior.arguments).get("scale", 1) * roots, weights / weights.sum()
    # Even steps in a Gaussian variable reach far into the tails, which decide the high moments.
    z = np.arange(0.005, 30, 0.01)
    centre = law.median()
    width = law.isf(0.25) - law.ppf(0.25)
    with np.errstate(all="ignore"):
        tail = special.ndtr(-z)
        points = (np.concatenate([law.ppf(tail)[::-1], law.isf(tail)]) - centre) / width
        kept = np.abs(points) < 1e60
        points = points[kept]
        weights = np.exp(-(np.concatenate([z[::-1], z])[kept] ** 2) / 2)
        diagonal, beside, shares = _recurrence(points, weights / weights.sum(), count)
    if not shares[:20].sum() + shares[-20:].sum() < 1e-9:
        raise ValueError(
            f"The tails of {prior.distribution} are too heavy for a Gauss rule of {count} nodes. "
            'Use fewer nodes, or rule="sobol".'
        )
    roots = linalg.eigvalsh_tridiagonal(diagonal, beside[1:-1])
    # Christoffel's sum keeps the tiny weights of the far nodes accurate, as eigenvectors do not.
    values = [np.zeros(count), np.ones(count)]
    for k in range(count - 1):
        values.append(((roots - diagonal[k]) * values[-1] - beside[k] * values[-2]) / beside[k + 1])
    return centre + width * roots, 1 / np.square(values).sum(0)


def _tensor_grid(priors: Priors, counts: list[int]) -> tuple[Array, Array]:
    whole("The number of grid nodes", math.prod(counts), 1, MAX_NODES)
    sizes = dict(zip(priors.uncertain, counts, strict=True))
    axes = [_gauss(p, sizes[k]) if k in sizes else ([p.nominal], [1.0]) for k, p in priors.items()]
    thetas = np.array(list(itertools.product(*(points for points, _ in axes))))
    return thetas, np.prod(list(itertools.product(*(weights for _, weights in axes))), axis=1)


def _sparse_grid(priors: Priors, level: int) -> tuple[Array, Array]:
    """Smolyak's combination of Gauss grids: exact to total degree 2 level - 1."""
    axes = len(priors.uncertain)
    size = math.comb(2 * axes + level - 1, level - 1)
    whole("The number of grid nodes", size, 1, MAX_NODES)
    merged: dict[tuple[float, ...], float] = defaultdict(float)
    for excess in range(max(0, level - axes), level):
        factor = (-1) ** (level - 1 - excess) * math.comb(axes - 1, level - 1 - excess)
        for raised in itertools.combinations_with_replacement(range(axes), excess):
            grid = _tensor_grid(priors, [1 + raised.count(axis) for axis in range(axes)])
            for theta, weight in zip(*grid, strict=True):
                merged[tuple(theta)] += factor * weight
    return np.array(list(merged)), np.array(list(merged.values()))


@dataclass(frozen=True)
class NodeChoice:
    nodes: int | None = None
    rule: str = "auto"
    seed: int = 0
    samples: Any = None
    weights: Any = None
    uncertain: Iterable[str] | None = None

    @property
    def is_default(self) -> bool:
        given = self.nodes, self.samples, self.weights, self.uncertain
        return all(each is None for each in given) and (self.rule, self.seed) == ("auto", 0)

    def narrowed(self, priors: Priors) -> Priors:
        return priors if self.uncertain is None else priors.only(self.uncertain)

    def quadrature(self, priors: Priors) -> tuple[list[str], Quadrature]:
        """The nodes, and the names of their columns."""
        priors = self.narrowed(priors)
        if self.samples is not None:
            if self.nodes is not None or self.rule != "auto":
                raise ValueError("samples are the nodes, so give neither nodes nor rule with them.")
            return given_nodes(priors, self.samples, self.weights)
        if self.weights is not None:
            raise ValueError("weights belong to samples; give those too.")
        return list(priors), make_quadrature(priors, self.nodes, self.rule, self.seed)
