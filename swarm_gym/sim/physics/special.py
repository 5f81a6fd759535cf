"""Branch-free forms of Φ, exp and the range test, for packs."""

import math

import numpy as np
from numpy.polynomial import Polynomial

from swarm_gym.sim.compiling import inline
from swarm_gym.sim.simd.arithmetic import if_less, maximum, minimum, polynomial
from swarm_gym.sim.simd.pack import Pack

# Φ(-z) is 4e-11 here, and counts as zero beyond.
TAIL_END = 6.5


def _fit_tail_root() -> Polynomial:
    """Φ(-z)^(1/8) is nearly a polynomial, and three squarings undo the root."""
    z = TAIL_END / 2 * (1 - np.cos(np.linspace(0, np.pi, 200)))
    values = np.array([math.erfc(point / math.sqrt(2)) / 2 for point in z])
    return Polynomial.fit(z, values ** (1 / 8), 9, w=values**0.8).convert()


TAIL_ROOT = _fit_tail_root()
_root = polynomial(list(TAIL_ROOT.coef))
_eight_derivatives = polynomial(list(8 * TAIL_ROOT.deriv().coef))
_TAYLOR = [1 / math.factorial(n) for n in range(1, 7)]
_expm1_over_x = polynomial(_TAYLOR, _TAYLOR[:4])


@inline
def tail(z: Pack) -> Pack:
    """Φ(-z) for z >= 0, within 5e-10 in float64 and 3e-6 in float32."""
    root = if_less(z, TAIL_END, _root(z))
    square = root * root
    fourth = square * square
    return fourth * fourth


@inline
def tail_and_derivative(z: Pack) -> tuple[Pack, Pack]:
    """`tail`, and its derivative."""
    z = minimum(z, TAIL_END)
    root = if_less(z, TAIL_END, _root(z))
    square = root * root
    seventh = square * square * (square * root)
    return seventh * root, seventh * _eight_derivatives(z)


@inline
def _doubled(change: Pack) -> Pack:
    """From exp(x) - 1, exp(2x) - 1."""
    return change * (change + 2.0)


@inline
def decay(x: Pack) -> Pack:
    """exp(-x) for x >= 0, within 2e-10 in float64; never above 1."""
    small = minimum(x, 40.0) * (-1 / 32)
    change = small * _expm1_over_x(small)
    return _doubled(_doubled(_doubled(_doubled(_doubled(change))))) + 1.0


@inline
def ramp(distance: Pack, cutoff: float, width: float) -> tuple[Pack, Pack]:
    """A smooth step from 1 down to 0 around the cut-off, and its derivative in the cut-off."""
    along = minimum(maximum((cutoff - distance) * (1 / width) + 0.5, 0.0), 1.0)
    return along * along * (3.0 - 2.0 * along), along * (1.0 - along) * (6 / width)


@inline
def within(square: Pack, inverse: Pack, cutoff: float, smoothing: float) -> tuple[Pack, Pack]:
    """The test distance < cutoff as 1 or 0, and its derivative in the cutoff.

    Takes distance² and 1 / distance. With `smoothing`, the jump becomes a ramp of that width.
    """
    if smoothing > 0:
        return ramp(square * inverse, cutoff, smoothing)
    return if_less(square, cutoff * cutoff, 1.0), 0.0 * square
