"""Copies between one side's part of a flat state and its rows in a workspace."""

from numba import uintp

from swarm_gym._checks import Array
from swarm_gym.sim import state
from swarm_gym.sim.compiling import inline, kernel

side_offsets = inline(state.side_offsets)
side_size = inline(state.side_size)


@inline
def _read_point(flat: Array, first: int, rows: Array, row: int, column: int) -> None:
    """Unsigned indices spare Numba's test for negatives."""
    x = uintp(first)
    y = uintp(first + 1)
    z = uintp(first + 2)
    i = uintp(column)
    rows[row, i], rows[row + 1, i], rows[row + 2, i] = flat[x], flat[y], flat[z]


@inline
def _write_point(rows: Array, row: int, column: int, flat: Array, first: int) -> None:
    x = uintp(first)
    y = uintp(first + 1)
    z = uintp(first + 2)
    i = uintp(column)
    flat[x] = rows[row, i]
    flat[y] = rows[row + 1, i]
    flat[z] = rows[row + 2, i]


@kernel
def unpack_side(flat: Array, count: int, rows: Array) -> None:
    """Padding lanes shadow the last agent, with no survival, so that boxes stay tight."""
    velocities, survivals = side_offsets(count)
    for i in range(rows.shape[1]):
        agent = min(i, count - 1)
        _read_point(flat, 3 * agent, rows, 0, i)
        _read_point(flat, velocities + 3 * agent, rows, 3, i)
        rows[6, i] = flat[uintp(survivals + i)] if i < count else 0


@kernel
def pack_side(rows: Array, count: int, flat: Array) -> None:
    velocities, survivals = side_offsets(count)
    for i in range(count):
        _write_point(rows, 0, i, flat, 3 * i)
        _write_point(rows, 3, i, flat, velocities + 3 * i)
        flat[uintp(survivals + i)] = rows[6, i]


@kernel
def unpack_costate(flat: Array, rows: Array, count: int, grad: Array) -> None:
    """The inverse of `pack_costate`. Padding lanes are left alone."""
    velocities, survivals = side_offsets(count)
    for i in range(count):
        _read_point(flat, 3 * i, grad, 0, i)
        _read_point(flat, velocities + 3 * i, grad, 3, i)
        grad[6, i] = flat[survivals + i] * rows[6, i]


@kernel
def pack_costate(grad: Array, rows: Array, count: int, flat: Array) -> None:
    """The rows hold the derivative in the log of being unhit, and a costate that in the chance."""
    pack_side(grad, count, flat)
    _, survivals = side_offsets(count)
    for i in range(count):
        flat[survivals + i] = grad[6, i] / rows[6, i] if rows[6, i] > 0 else 0
