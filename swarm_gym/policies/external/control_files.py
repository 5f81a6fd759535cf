"""Controls from someone's own solver: a bare array in a NumPy, MATLAB or text file."""

import csv
import io
import math
import re
import unicodedata
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from swarm_gym.common.checks import Array, finite_array
from swarm_gym.storage.files import blaming, read_arrays, read_bytes, read_text, refusing_damage

Shape = tuple[int, int, int]

CONTROL_SUFFIXES = (".npz", ".npy", ".mat", ".csv", ".tsv", ".txt", ".dat")
_OVERSHOOT = 1e-6  # Solvers end a little outside their bounds: IPOPT by 1e-8.
_ORDER = "x, y and z for each defender in turn"
# With any but the comma, and inside quotes, a comma is a decimal comma.
_SEPARATORS = ";", "\t", "|", ",", " "
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([ed][+-]?\d+)?", re.IGNORECASE)
_COMMENT = re.compile(r'[ "]*(%|//|#(?![A-Z/0]+[!?]|N/A))')  # A spreadsheet's #REF! is a cell.


def read_controls(path: Path, shape: Shape) -> Array:
    content = read_bytes(path)
    if content.startswith(b"MATLAB"):
        reader = partial(_from_matlab, content)
    elif content.startswith((b"PK", b"\x93NUMPY")) or path.suffix.lower() in (".npy", ".npz"):
        reader = partial(_from_variables, read_arrays(path))
    elif len(content) > 2**20 + 200 * math.prod(shape):
        raise ValueError(f"{path}: far too long for controls of shape {shape}.")
    else:
        reader = partial(_from_text, read_text(path))
    with blaming(path):
        controls = reader(shape)
        if (largest := np.abs(controls).max()) > 1 + _OVERSHOOT:
            raise ValueError(f"controls must lie in [-1, 1], but reach {largest:.7g}.")
    return np.ascontiguousarray(controls.clip(-1, 1))


def _from_matlab(content: bytes, shape: Shape) -> Array:
    from scipy.io import matlab

    with refusing_damage("cut off, damaged, or HDF5, as MATLAB's -v7.3 is. Save it with -v7."):
        sizes = {name: size for name, size, _ in matlab.whosmat(io.BytesIO(content))}
    name = _chosen(sizes)
    if math.prod(sizes[name]) != math.prod(shape):  # It might unpack to any size.
        raise _misfit(f"{name!r} has shape {sizes[name]}.", shape)
    with refusing_damage("cut off or damaged."):
        value = matlab.loadmat(io.BytesIO(content), variable_names=[name])[name]
    return _from_variables({name: value}, shape)


def _chosen(variables: dict[str, Any]) -> str:
    named = [name for name in variables if name.lower() in ("controls", "u")] or list(variables)
    if len(named) != 1:
        held = ", ".join(map(repr, named[:8])) or "no array"
        raise ValueError(f"it holds {held}. Save the controls under the one name 'controls'.")
    return named[0]


def _from_variables(variables: dict[str, Any], shape: Shape) -> Array:
    return _in_layout(finite_array("The controls", variables[_chosen(variables)]), shape)


def _in_layout(array: Array, shape: Shape, has_header: bool = False) -> Array:
    steps, width = shape[0], 3 * shape[1]
    if array.shape == (steps, width) == (width, steps) and not has_header:
        raise _misfit("it is square, so steps could be its rows or columns. Add a header.", shape)
    if array.shape in (shape, (steps, width)):
        return array.reshape(shape)
    hints = {
        (width, steps): " Transpose it.",
        (steps + 1, width): " No control acts at the final time: drop the last row.",
    }
    raise _misfit(f"it has shape {array.shape}.{hints.get(array.shape[:2], '')}", shape)


def _from_text(text: str, shape: Shape) -> Array:
    """Titles, comments, empty rows, remarks and a column that counts the steps are passed over."""
    lines = unicodedata.normalize("NFKC", text).replace("−", "-").rstrip("\x1a").splitlines()
    readings = ([_cells(line, separator) for line in lines] for separator in _SEPARATORS)
    rows = max(readings, key=lambda rows: sum(_numbers_in(row) for row in rows if len(row) > 2))
    data = [(n, row) for n, row in enumerate(rows) if row and not _COMMENT.match(lines[n])]
    width = max((_numbers_in(row) for _, row in data[len(data) // 2 :]), default=0)
    if not width:
        raise _misfit("it holds no table of numbers.", shape)
    columns = 3 * shape[1]
    numbered = [[str(first + column) for column in range(columns)] for first in (0, 1)]  # by pandas
    starts = (
        n for n, row in data if _numbers_in(row) > width / 2 and row[-columns:] not in numbered
    )
    start = next(starts, 0)
    table = np.array([_values(n + 1, row, width) for n, row in data if n >= start])
    steps = np.arange(len(table))
    if width == columns + 1 and any((table[:, 0] == steps + first).all() for first in (0, 1)):
        table = table[:, 1:]
    # A header may be a comment, with a separator of its own.
    above = [row if len(row) > 2 else re.split(r"[\s,;]+", " ".join(row)) for row in rows[:start]]
    above = [row[1:] if row[:1] in (["#"], ["%"]) else row for row in above]
    headers = [row[:width][-columns:] for row in above if len(row) >= columns]
    controls = _in_layout(table, shape, bool(headers)).reshape(table.shape)
    order = next(filter(None, (_column_order(header, shape) for header in headers)), slice(None))
    return controls[:, order].reshape(shape)


def _cells(line: str, separator: str) -> list[str]:
    line = " ".join(line.split()) if separator == " " else line
    with refusing_damage("not a table of numbers."):
        cells = [cell.strip(" '\xa0") for cell in next(csv.reader([line], delimiter=separator), [])]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _numbers_in(cells: list[str]) -> int:
    return sum(bool(_NUMBER.fullmatch(cell)) for cell in cells)


def _values(line: int, cells: list[str], width: int) -> list[float]:
    cells = cells if _numbers_in(cells[width:]) else cells[:width]
    for column, cell in enumerate(cells, 1):
        if not _NUMBER.fullmatch(cell):
            raise ValueError(f"line {line}, column {column}: {cell[:40]!r} is not a number.")
    if len(cells) != width:
        raise ValueError(f"line {line} has {len(cells)} numbers, where the others have {width}.")
    return [float(cell.lower().replace(",", ".").replace("d", "e")) for cell in cells]


def _column_order(header: list[str], shape: Shape) -> list[int] | None:
    """That which names such as x1 or u2_z give. None if they differ in neither axis nor number."""
    letters = np.array([[name.lower().count(axis) for axis in "xyz"] for name in header])
    letters -= letters.min(0)
    numbers = [[int(digits) for digits in re.findall(r"\d{1,9}", name)] for name in header]
    if letters.any(1).sum() <= 2 * shape[1]:
        if all(numbers) and numbers != sorted(numbers):
            raise _misfit("its header numbers the columns in another order.", shape)
        return None
    by_axis = [sorted(np.flatnonzero(axis), key=lambda c: numbers[c]) for axis in letters.T]
    order = [int(column) for trio in zip(*by_axis, strict=False) for column in trio]
    if sorted(order) != list(range(len(header))):
        raise _misfit("its header does not name an x, a y and a z for each defender.", shape)
    return order


def _misfit(cause: str, shape: Shape) -> ValueError:
    return ValueError(
        f"{cause} Controls are an array (step, defender, axis) of shape {shape}, or {shape[0]} "
        f"rows of {3 * shape[1]} numbers: {_ORDER}."
    )
