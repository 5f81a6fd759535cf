"""Controls from someone's own solver: a bare array in a NumPy, MATLAB or text file."""

import io
import itertools
import re
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from swarm_gym._checks import Array, finite_array
from swarm_gym._files import blaming, read_bytes
from swarm_gym.ocp.planning.plan import CONTROL_SUFFIXES
from swarm_gym.policies.external.number_table import AXIS, read_number_table
from swarm_gym.scenario import Scenario

# Solvers end a little outside their bounds: IPOPT by 1e-8.
_OVERSHOOT = 1e-6
_SPARE_BYTES = 2**20
_BYTES_PER_CONTROL = 200
_LARGEST_FILE = 2**30
_NOT_CONTROLS = "cut off, damaged, or not an array of plain numbers."


def holds_bare_controls(path: Path) -> bool:
    """A plan may be saved under any name, so an archive is judged by its members."""
    try:
        with zipfile.ZipFile(path) as archive:
            members = archive.namelist()
    except (OSError, zipfile.BadZipFile):
        return path.suffix.lower() in CONTROL_SUFFIXES
    if path.suffix.lower() in (".xlsx", ".ods"):
        raise ValueError(f"{path}: spreadsheets are not read. Save the controls as CSV.")
    return "header.npy" not in members and all(name.endswith(".npy") for name in members)


def read_controls(path: Path, scenario: Scenario) -> tuple[Array, str]:
    """The controls (horizon, K, 3), and a few words on how they were found in the file."""
    if path.is_file() and path.stat().st_size > _LARGEST_FILE:
        raise ValueError(f"{path}: over 1 GiB. Save the controls in a file of their own.")
    content = read_bytes(path)
    shape = scenario.control_shape
    with blaming(path):
        variables = _variables(content, path.suffix.lower())
        if variables is None:
            if len(content) > _SPARE_BYTES + _BYTES_PER_CONTROL * np.prod(shape):
                raise ValueError(f"far too long for controls of shape {shape}.")
            table, names = read_number_table(content)
            controls, layout = _from_table(table, names, shape)
        else:
            name = _chosen(variables, shape)
            controls, layout = _from_array(finite_array(name, variables[name]), shape)
            layout = f"{name}, {layout}"
        if (largest := np.abs(controls).max()) > 1 + _OVERSHOOT:
            raise ValueError(f"controls must lie in [-1, 1], but reach {largest:.7g}.")
    return np.ascontiguousarray(controls.clip(-1, 1)), layout


def _variables(content: bytes, suffix: str) -> dict[str, Array] | None:
    """The arrays in a binary file, or None for text, which MATLAB may also call .mat."""
    if content.startswith((b"MATLAB 7.3", b"\x89HDF")):
        raise ValueError("HDF5 (MATLAB's -v7.3) is not read. Save it with -v7.")
    if suffix == ".npy" or content.startswith((b"\x93NUMPY", b"PK")):
        try:
            loaded = np.load(io.BytesIO(content), allow_pickle=False)
            return {"the array": loaded} if isinstance(loaded, np.ndarray) else dict(loaded)
        except (ValueError, EOFError, MemoryError, zipfile.BadZipFile, zlib.error) as error:
            raise ValueError(_NOT_CONTROLS) from error
    if content.startswith(b"MATLAB") or (suffix == ".mat" and b"\0" in content[:4]):
        from scipy.io import matlab

        try:
            return dict(_fields(matlab.loadmat(io.BytesIO(content), simplify_cells=True)))
        except (
            matlab.MatReadError,
            ValueError,
            TypeError,
            IndexError,
            OSError,
            zlib.error,
        ) as error:
            raise ValueError(_NOT_CONTROLS) from error
    return None


def _fields(struct: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Array]]:
    for name, value in struct.items():
        if isinstance(value, Mapping):
            yield from _fields(value, f"{prefix}{name}.")
        elif isinstance(value, np.ndarray):
            yield prefix + name, value


def _chosen(variables: Mapping[str, Array], shape: tuple[int, int, int]) -> str:
    named = [name for name in variables if name.split(".")[-1].lower() in ("controls", "u")]
    sized = [name for name, value in variables.items() if value.size == np.prod(shape)]
    candidates = [name for name in named if name in sized] or named or sized or list(variables)
    if len(candidates) != 1:
        held = ", ".join(f"{name} {variables[name].shape}" for name in candidates) or "no array"
        raise ValueError(f"it holds {held}. Save the controls {shape} under the name 'controls'.")
    return candidates[0]


def _from_array(array: Array, shape: tuple[int, int, int]) -> tuple[Array, str]:
    if array.shape == shape:
        return array, "(step, defender, axis)"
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
    return array.transpose(np.argsort(orders[0])), layouts[0]


def _from_table(table: Array, names: list[str], shape: tuple[int, int, int]) -> tuple[Array, str]:
    steps, defenders, _ = shape
    width = 3 * defenders
    (rows, columns) = table.shape
    if rows == columns == steps == width and not any(map(AXIS.search, names)):
        cause = "it is square, so steps could be its rows or columns. Add a header: x1, y1, z1, ..."
        raise _misfit(cause, shape)
    if rows == steps and columns >= width:
        counters = [c for c in range(columns) if _counts(table[:, c], steps)][: columns - width]
        if columns - len(counters) == width:
            table = table[np.argsort(table[:, counters[-1]])] if counters else table
            kept = [c for c in range(columns) if c not in counters]
            return table[:, _in_order(kept, names)].reshape(shape), "a row for each step"
    if (rows, columns) == (width, steps):
        return table.T.reshape(shape), "a column for each step"
    if rows == steps * defenders and columns > 3:
        return _from_long_table(table, names, shape), "a row for each step and defender"
    if table.size == steps * width:
        raise _misfit(f"{rows} × {columns} does not show the order of steps and defenders.", shape)
    hint = " No control acts at the final time: drop the last row." if rows == steps + 1 else ""
    raise _misfit(f"{rows} rows of {columns} numbers do not fit the scenario.{hint}", shape)


def _from_long_table(table: Array, names: list[str], shape: tuple[int, int, int]) -> Array:
    """Columns that number the step and the defender, and three for the control."""
    steps, defenders, _ = shape
    columns = range(table.shape[1])
    step, defender = (
        [c for c in columns if _counts(np.unique(table[:, c]), count)]
        for count in (steps, defenders)
    )
    if steps == defenders and names:
        step = [c for c in step if re.match(r"(step|time|t)\b", names[c], re.IGNORECASE)]
        defender = [c for c in defender if c not in step]
    kept = [c for c in columns if c not in step + defender and not _counts(table[:, c], len(table))]
    if (len(step), len(defender), len(kept)) != (1, 1, 3) or step == defender:
        raise _misfit("its columns are not clearly step, defender, x, y and z.", shape)
    if len(np.unique(table[:, step + defender], axis=0)) < len(table):
        raise ValueError("a step and a defender appear together in more than one row.")
    table = table[np.lexsort((table[:, defender[0]], table[:, step[0]]))]
    return table[:, _in_order(kept, names)].reshape(shape)


def _counts(column: Array, count: int) -> bool:
    """Whether it numbers `count` things, from 0 or from 1."""
    return any(np.array_equal(np.sort(column), np.arange(count) + first) for first in (0, 1))


def _in_order(columns: list[int], names: list[str]) -> list[int]:
    """x, y, z of each defender in turn, going by the names if they give axes."""
    if not names:
        return columns
    # A unit in brackets is dropped.
    labels = {c: re.sub(r"\s[(\[].*", "", names[c].lower()) for c in columns}
    by_axis: dict[str, list[int]] = {"x": [], "y": [], "z": []}
    for column, label in labels.items():
        if axes := AXIS.findall(label):
            by_axis[axes[-1]].append(column)
    sizes = {len(members) for members in by_axis.values()}
    if sizes != {len(columns) // 3}:
        if 0 in sizes:
            return columns
        raise ValueError("its header does not name an x, a y and a z for each defender.")
    for members in by_axis.values():
        members.sort(key=lambda column: [int(n) for n in re.findall(r"\d+", labels[column])])
    return [column for trio in zip(*by_axis.values(), strict=True) for column in trio]


def _misfit(cause: str, shape: tuple[int, int, int]) -> ValueError:
    return ValueError(
        f"{cause} Controls are an array (step, defender, axis) of shape {shape}, or {shape[0]} "
        f"rows of {3 * shape[1]} numbers: x, y and z for each defender in turn."
    )
