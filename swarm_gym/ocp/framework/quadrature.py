"""Nodes and weights in θ: the step from the paper's Problem P to Problem P^M."""

import itertools
import math
from collections import defaultdict
from dataclasses import dataclass

import numpy as np
from scipy import linalg, special
from scipy.stats import qmc

from swarm_gym._checks import Array, one_of, whole
from swarm_gym._seeds import Stream, generator
from swarm_gym.scenario.prior import Prior, Priors

RULES = ("auto", "gauss", "sparse", "sobol", "monte-carlo")
MAX_NODES = 100_000
MAX_GAUSS_NODES = 500


@dataclass(frozen=True, eq=False)
class Quadrature:
    rule: str
    thetas: Array  # (M, parameters), in the order of the prior
    weights: Array  # (M,), summing to 1

    @property
    def is_sampled(self) -> bool:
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
        nodes = _default_nodes(rule, axes)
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


def _default_nodes(rule: str, axes: int) -> int:
    if rule == "sparse":
        return 3
    if rule == "gauss" or (rule == "auto" and axes <= 3):
        return {1: 11, 2: 7, 3: 5}.get(axes, 2)
    return 256


def sobol(axes: int, count: int, random: np.random.Generator) -> Array:
    return qmc.Sobol(axes, rng=random).random_base2(math.ceil(math.log2(count)))[:count]


def _gauss(prior: Prior, count: int) -> tuple[Array, Array]:
    """Gauss-Legendre for a uniform prior, and the Gauss rule of any other."""
    whole("Gauss nodes on one axis", count, 1, MAX_GAUSS_NODES)
    roots, weights = special.roots_legendre(count if prior.distribution is None else 2_000)
    points, weights = prior.quantile((roots + 1) / 2), weights / 2
    if prior.distribution is None:
        return points, weights
    # Stieltjes' recurrence on a fine rule, then Golub-Welsch.
    previous, current = np.zeros_like(points), np.sqrt(weights)
    diagonal, beside = [], [0.0]
    for _ in range(count):
        diagonal.append(current @ (points * current))
        following = (points - diagonal[-1]) * current - beside[-1] * previous
        beside.append(float(np.linalg.norm(following)))
        previous, current = current, following / beside[-1]
    values, vectors = linalg.eigh_tridiagonal(diagonal, beside[1:-1])
    return values, vectors[0] ** 2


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
