"""Controls from someone's own solver: a bare array in a NumPy, MATLAB or text file."""

import itertools
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from swarm_gym.common.checks import Array
from swarm_gym.ocp.planning.plan import CONTROL_SUFFIXES
from swarm_gym.policies.external.column_names import axis_order, step_of_rows
from swarm_gym.policies.external.number_table import read_number_table
from swarm_gym.policies.external.variables import chosen_variable
from swarm_gym.scenario import Scenario
from swarm_gym.storage.files import blaming, read_bytes, zip_members

# Solvers end a little outside their bounds: IPOPT by 1e-8.
_OVERSHOOT = 1e-6
_SPARE_BYTES = 2**20
_BYTES_PER_CONTROL = 200
_USUAL_ORDER = "x, y and z for each defender in turn"


class Reading(NamedTuple):
    controls: Array
    """(horizon, K, 3)"""
    layout: str
    """A few words on how they were found in the file."""
    assumptions: tuple[str, ...] = ()


def holds_bare_controls(path: Path) -> bool:
    """A plan may be saved under any name, so an archive is judged by its members."""
    if not (members := zip_members(path)):
        return path.suffix.lower() in CONTROL_SUFFIXES
    if path.suffix.lower() in (".xlsx", ".ods"):
        raise ValueError(f"{path}: spreadsheets are not read. Save the controls as CSV.")
    return "header.npy" not in members and all(name.endswith(".npy") for name in members)


def read_controls(path: Path, scenario: Scenario) -> Reading:
    content = read_bytes(path)
    shape = scenario.control_shape
    with blaming(path):
        if variable := chosen_variable(content, path.suffix.lower(), shape):
            name, array, assumed = variable
            controls, layout, _ = _from_array(array, shape)
            reading = Reading(controls, f"{name}, {layout}", tuple(assumed))
        elif len(content) > _SPARE_BYTES + _BYTES_PER_CONTROL * np.prod(shape):
            raise ValueError(f"far too long for controls of shape {shape}.")
        else:
            reading = _from_table(*read_number_table(content), shape)
        if (largest := np.abs(reading.controls).max()) > 1 + _OVERSHOOT:
            raise ValueError(f"controls must lie in [-1, 1], but reach {largest:.7g}.")
    return reading._replace(controls=np.ascontiguousarray(reading.controls.clip(-1, 1)))


def _from_array(array: Array, shape: tuple[int, int, int]) -> Reading:
    if array.shape == shape:
        return Reading(array, "(step, defender, axis)")
    if array.squeeze().ndim < 3:
        return _from_table(np.atleast_2d(array.squeeze()), [], shape)
    array = array.squeeze()
    orders = [
        order
        for order in itertools.permutations(range(3))
        if tuple(shape[axis] for axis in order) == array.shape
    ]
    layouts = [f"({', '.join(('step', 'defender', 'axis')[a] for a in o)})" for o in orders]
    if len(orders) > 1:
        raise _misfit(f"shape {array.shape} could be {' or '.join(layouts)}.", shape)
    if not orders:
        raise _misfit(f"shape {array.shape} does not fit the scenario.", shape)
    return Reading(array.transpose(np.argsort(orders[0])), layouts[0])


def _from_table(table: Array, names: list[str], shape: tuple[int, int, int]) -> Reading:
    steps, defenders, _ = shape
    width = 3 * defenders
    rows, columns = table.shape
    names = names or [""] * columns
    if rows == columns == steps == width and not axis_order(names):
        cause = "it is square, so steps could be its rows or columns. Add a header: x1, y1, z1, ..."
        raise _misfit(cause, shape)
    if rows == steps and columns >= width:
        counters = [c for c in range(columns) if _counts(table[:, c], steps)][: columns - width]
        if columns - len(counters) == width:
            if counters:
                order = step_of_rows(table[:, counters], [names[c] for c in counters])
                table = table[np.argsort(order)]
            kept = [c for c in range(columns) if c not in counters]
            return _from_columns(table, kept, names, shape, "a row for each step")
    if (rows, columns) == (width, steps):
        return Reading(table.T.reshape(shape), "a column for each step")
    if rows == steps * defenders and columns > 3:
        return _from_long_table(table, names, shape)
    if table.size == steps * width:
        raise _misfit(f"{rows} × {columns} does not show the order of steps and defenders.", shape)
    hint = " No control acts at the final time: drop the last row." if rows == steps + 1 else ""
    raise _misfit(f"{rows} rows of {columns} numbers do not fit the scenario.{hint}", shape)


def _from_long_table(table: Array, names: list[str], shape: tuple[int, int, int]) -> Reading:
    """Columns that number the step and the defender, and three for the control."""
    steps, defenders, _ = shape
    columns = range(table.shape[1])
    step, defender = (
        [c for c in columns if _counts(np.unique(table[:, c]), count)]
        for count in (steps, defenders)
    )
    if steps == defenders:
        step = [c for c in step if re.match(r"step|time|t\b", names[c], re.IGNORECASE)]
        defender = [c for c in defender if c not in step]
    kept = [c for c in columns if c not in step + defender and not _counts(table[:, c], len(table))]
    if not step or (len(defender), len(kept)) != (1, 3):
        raise _misfit("its columns are not clearly step, defender, x, y and z.", shape)
    keys = table[:, defender[0]], step_of_rows(table[:, step], [names[c] for c in step])
    if np.unique(keys, axis=1).shape[1] < len(table):
        raise ValueError("a step and a defender appear together in more than one row.")
    layout = "a row for each step and defender"
    return _from_columns(table[np.lexsort(keys)], kept, names, shape, layout)


def _from_columns(
    table: Array, columns: list[int], names: list[str], shape: tuple[int, int, int], layout: str
) -> Reading:
    """The rows are in order already, and the names may give the order of `columns`."""
    header = [names[column] for column in columns]
    if order := axis_order(header):
        return Reading(table[:, columns][:, order].reshape(shape), layout)
    assumed = f"has a header that names no x, y and z, so its columns are taken as {_USUAL_ORDER}."
    has_words = any(map(str.isalpha, "".join(header)))
    return Reading(table[:, columns].reshape(shape), layout, (assumed,) * has_words)


def _counts(column: Array, count: int) -> bool:
    """Whether it numbers `count` things, from 0 or from 1."""
    return any(np.array_equal(np.sort(column), np.arange(count) + first) for first in (0, 1))


def _misfit(cause: str, shape: tuple[int, int, int]) -> ValueError:
    return ValueError(
        f"{cause} Controls are an array (step, defender, axis) of shape {shape}, or {shape[0]} "
        f"rows of {3 * shape[1]} numbers: {_USUAL_ORDER}."
    )
