"""`TeamPolicy` on the features as one compiled pass, beside its adjoint.

In torch its hundred small operations cost far more than their arithmetic. This is `embed_team` with
both heads. It works on sheets: CHUNK observations, each a row that is padded to COLUMN_STEP.
Numba's cache watches only this file and `sim`, so compiled functions must stay in them.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numba import uintp

from swarm_gym._checks import Array
from swarm_gym.policies.team import SOFTENING, TIME_KNOTS, VECTORS
from swarm_gym.sim.compiling import EntryPoint, kernel
from swarm_gym.sim.features import DEFENDER_FEATURES, GLOBAL_FEATURES
from swarm_gym.sim.simd import PACK_BYTES, add, if_less, lanes, load, store, zeros
from swarm_gym.sim.threads import Tickets, take_ticket

CHUNK, COLUMN_STEP = 32, 2 * PACK_BYTES // 4
# NumPy's integers, because Numba would compile a function again for each of Python's.
_NUMBERS: Any = np.arange(9)
# The layers. ROLE + k is the part of "role" for defender k.
OWN, SHARED, MIX, TEAM, GATES, ACTION, VALUE_IN, VALUE_OUT, ROLE = _NUMBERS
# The team's sheets, and each defender's. D_ marks a gradient.
BLANK, GLOBALS, KNOTS, COMMON, FIRST_MEAN, SECOND_MEAN, CRITIC, OUT, D_MEAN, D_HIDDEN = range(10)
INPUTS, FIRST, SECOND, DIRECTIONS = range(4)
TEAM_SHEETS, OWN_SHEETS = 10, 4
_STARTS = np.array(VECTORS["features"])
_ONE, _AXES, _VALUES = np.float32(1), _NUMBERS[3], _NUMBERS[1]


class Net(NamedTuple):
    sizes: Array
    """(layers, 2): inputs and outputs."""
    weights: Array
    """(layers, 1 + padded inputs, padded outputs). The last row is the bias."""


@kernel
def _product(
    a: Array, b: Array, bias: Array, base: Array, out: Array, shape: tuple[int, int, int]
) -> None:
    """out = base + bias + a @ b, in tiles of four rows by two packs, which stay in registers."""
    (rows, inner, columns), step = shape, lanes(bias)
    for r in range(0, rows, 4):
        r0, r1, r2, r3 = uintp(r), uintp(r + 1), uintp(r + 2), uintp(r + 3)
        for j in range(0, columns, 2 * step):
            s0 = s1 = s2 = s3 = load(bias, j)
            t0 = t1 = t2 = t3 = load(bias, j + step)
            for i in range(uintp(inner)):
                x0, x1, x2, x3 = a[r0, i], a[r1, i], a[r2, i], a[r3, i]
                y, z = load(b[i], j), load(b[i], j + step)
                s0, s1, s2, s3 = s0 + x0 * y, s1 + x1 * y, s2 + x2 * y, s3 + x3 * y
                t0, t1, t2, t3 = t0 + x0 * z, t1 + x1 * z, t2 + x2 * z, t3 + x3 * z
            for row, left, right in ((r0, s0, t0), (r1, s1, t1), (r2, s2, t2), (r3, s3, t3)):
                store(out[row], j, load(base[row], j) + left)
                store(out[row], j + step, load(base[row], j + step) + right)


@kernel
def _dense(net: Net, layer: int, x: Array, base: Array, out: Array) -> None:
    matrix, shape = net.weights[layer], (len(x), net.sizes[layer, 0], net.sizes[layer, 1])
    _product(x, matrix, matrix[-1], base, out, shape)


@kernel
def _learn(slopes: Net, layer: int, x: Array, by_output: Array, blank: Array) -> None:
    """Add to the gradient of a layer's weights and bias."""
    matrix, shape = slopes.weights[layer], (slopes.sizes[layer, 0], len(x), slopes.sizes[layer, 1])
    _product(x.T, by_output, blank[0], matrix, matrix, shape)
    for j in range(0, shape[2], lanes(x)):
        column_sums = zeros(x[0])
        for r in range(len(x)):
            column_sums += load(by_output[r], j)
        add(matrix[-1], j, column_sums)


@kernel
def _gate(sheet: Array, values: Array, columns: int) -> None:
    """Zero `values` where `sheet` is not positive: a ReLU, or its adjoint."""
    for j in range(0, columns, lanes(sheet)):
        for r in range(CHUNK):
            # A product keeps a NaN, and does not become a masked store, which is slow on AMD.
            store(values[r], j, load(values[r], j) * if_less(0.0, load(sheet[r], j), 1.0))


@kernel
def _add_share(source: Array, share: float, target: Array, columns: int) -> None:
    for j in range(0, columns, lanes(source)):
        for r in range(CHUNK):
            add(target[r], j, share * load(source[r], j))


@kernel
def _clear(sheet: Array) -> None:
    for j in range(0, sheet.shape[1], lanes(sheet)):
        for r in range(CHUNK):
            store(sheet[r], j, zeros(sheet[r]))


@kernel
def _read(inputs: Array, team: Array, each: Array) -> None:
    """Rows past the last observation repeat it."""
    for r in range(CHUNK):
        seen = inputs[min(r, len(inputs) - 1)]
        shared = seen[len(seen) - GLOBAL_FEATURES :]
        for i in range(GLOBAL_FEATURES):
            team[GLOBALS, r, i] = shared[i]
        for i in range(TIME_KNOTS):
            team[KNOTS, r, i] = max(1 - abs(seen[-1] * (TIME_KNOTS - 1) - i), 0.0)
        for k in range(len(each)):
            own, directions = seen[DEFENDER_FEATURES * k :], each[k, DIRECTIONS, r]
            for i in range(DEFENDER_FEATURES):
                each[k, INPUTS, r, i] = own[i]
            for v in range(len(_STARTS)):
                x, y, z = own[_STARTS[v]], own[_STARTS[v] + 1], own[_STARTS[v] + 2]
                scale = _ONE / np.sqrt(x * x + y * y + z * z + np.float32(SOFTENING))
                directions[3 * v], directions[3 * v + 1] = scale * x, scale * y
                directions[3 * v + 2] = scale * z


@kernel
def _embed(net: Net, team: Array, each: Array) -> None:
    """From what `_read` left, up to the inputs of the two last layers."""
    blank, common, share, width = team[BLANK], team[COMMON], 1 / len(each), net.sizes[MIX, 1]
    _clear(blank)
    _clear(team[FIRST_MEAN])
    _dense(net, SHARED, team[GLOBALS], blank, common)
    for k in range(len(each)):
        first = each[k, FIRST]
        _dense(net, OWN, each[k, INPUTS], common, first)
        _dense(net, ROLE + k, team[KNOTS], first, first)
        _gate(first, first, width)
        _add_share(first, share, team[FIRST_MEAN], width)
    _clear(team[SECOND_MEAN])
    _dense(net, TEAM, team[FIRST_MEAN], blank, common)
    for k in range(len(each)):
        second, gates, directions = each[k, SECOND], team[OUT], each[k, DIRECTIONS]
        _dense(net, MIX, each[k, FIRST], common, second)
        _gate(second, second, width)
        _dense(net, GATES, second, blank, gates)
        for r in range(CHUNK):
            x = y = z = np.float32(0)
            for v in range(len(_STARTS)):
                gate, unit = gates[r, v], directions[r, 3 * v :]
                x, y, z = x + gate * unit[0], y + gate * unit[1], z + gate * unit[2]
            second[r, width], second[r, width + 1], second[r, width + 2] = x, y, z
        _add_share(second, share, team[SECOND_MEAN], width + 3)
    _dense(net, VALUE_IN, team[SECOND_MEAN], blank, team[CRITIC])
    _gate(team[CRITIC], team[CRITIC], width + 3)


@kernel
def _take(source: Array, first: int, count: int, sheet: Array) -> None:
    """Some columns of `source` as a sheet, with zeros in the rows that it lacks."""
    for r in range(CHUNK):
        for i in range(count):
            sheet[r, i] = source[r, first + i] if r < len(source) else 0


@kernel
def _give(sheet: Array, first: int, count: int, target: Array) -> None:
    for r in range(min(CHUNK, len(target))):
        for i in range(count):
            target[r, first + i] = sheet[r, i]


@kernel
def _heads(net: Net, team: Array, each: Array, outputs: Array) -> None:
    for k in range(len(each)):
        _dense(net, ACTION, each[k, SECOND], team[BLANK], team[OUT])
        _give(team[OUT], 3 * k, _AXES, outputs)
    _dense(net, VALUE_OUT, team[CRITIC], team[BLANK], team[OUT])
    _give(team[OUT], 3 * len(each), _VALUES, outputs)


@kernel
def _adjoint(
    back: Net, slopes: Net, team: Array, each: Array, by_firsts: Array, by_outputs: Array
) -> None:
    blank, common, share, width = team[BLANK], team[COMMON], 1 / len(each), back.sizes[MIX, 1]
    by_out, by_mean, by_hidden = team[OUT], team[D_MEAN], team[D_HIDDEN]
    _take(by_outputs, 3 * len(each), _VALUES, by_out)
    _learn(slopes, VALUE_OUT, team[CRITIC], by_out, blank)
    _dense(back, VALUE_OUT, by_out, blank, by_hidden)
    _gate(team[CRITIC], by_hidden, width + 3)
    _learn(slopes, VALUE_IN, team[SECOND_MEAN], by_hidden, blank)
    _dense(back, VALUE_IN, by_hidden, blank, by_mean)
    _clear(common)
    for k in range(len(each)):
        second, directions = each[k, SECOND], each[k, DIRECTIONS]
        _take(by_outputs, 3 * k, _AXES, by_out)
        _learn(slopes, ACTION, second, by_out, blank)
        _dense(back, ACTION, by_out, blank, by_hidden)
        _add_share(by_mean, share, by_hidden, width + 3)
        for r in range(CHUNK):
            x, y, z = by_hidden[r, width], by_hidden[r, width + 1], by_hidden[r, width + 2]
            unit = directions[r]
            for v in range(len(_STARTS)):
                by_out[r, v] = x * unit[3 * v] + y * unit[3 * v + 1] + z * unit[3 * v + 2]
        _learn(slopes, GATES, second, by_out, blank)
        _dense(back, GATES, by_out, by_hidden, by_hidden)
        _gate(second, by_hidden, width)
        _learn(slopes, MIX, each[k, FIRST], by_hidden, blank)
        _dense(back, MIX, by_hidden, blank, by_firsts[k])
        _add_share(by_hidden, 1.0, common, width)
    _learn(slopes, TEAM, team[FIRST_MEAN], common, blank)
    _dense(back, TEAM, common, blank, by_mean)
    _clear(common)
    for k in range(len(each)):
        by_first = by_firsts[k]
        _add_share(by_mean, share, by_first, width)
        _gate(each[k, FIRST], by_first, width)
        _learn(slopes, OWN, each[k, INPUTS], by_first, blank)
        _learn(slopes, ROLE + k, team[KNOTS], by_first, blank)
        _add_share(by_first, 1.0, common, width)
    _learn(slopes, SHARED, team[GLOBALS], common, blank)


def _forward(
    net: Net, team: Array, each: Array, inputs: Array, outputs: Array, tickets: Tickets
) -> None:
    """A ticket is a chunk. A row of `outputs` is the mean actions and then the value.

    `team` and `each` have sheets for every chunk, or only for one if no adjoint will read them.
    """
    while True:
        chunk = take_ticket(tickets)
        if chunk < 0:
            return
        first, place = chunk * CHUNK, chunk % len(team)
        _read(inputs[first:], team[place], each[place])
        _embed(net, team[place], each[place])
        _heads(net, team[place], each[place], outputs[first:])


def _backward(
    back: Net,
    slopes: Net,
    team: Array,
    each: Array,
    by_firsts: Array,
    by_outputs: Array,
    tickets: Tickets,
) -> None:
    """`back` has each layer transposed, with no bias.

    A ticket is a fixed part of the chunks, which has its own gradient in `slopes`. Their sum then
    does not depend on the number of threads.
    """
    parts = len(slopes.weights)
    while True:
        part = take_ticket(tickets)
        if part < 0:
            return
        own = Net(slopes.sizes, slopes.weights[part])
        for chunk in range(part * len(team) // parts, (part + 1) * len(team) // parts):
            _adjoint(back, own, team[chunk], each[chunk], by_firsts, by_outputs[chunk * CHUNK :])


@cache
def forward_kernel() -> EntryPoint:
    return EntryPoint(_forward, "team network")


@cache
def adjoint_kernel() -> EntryPoint:
    return EntryPoint(_backward, "team network gradient")
