"""A table of small numbers in a text file, as programs, spreadsheets and people write it."""

import csv
import json
import re
import unicodedata

import numpy as np

from swarm_gym.common.checks import Array

# With any of the first three, and inside quotes, a comma is a decimal comma.
_SEPARATORS = (";", "\t", "|", ",", " ")
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([ed][+-]?\d+)?", re.IGNORECASE)
_COMMENT = re.compile(r'[ "]*(%|//|#(?![A-Z/0]+[!?]|N/A))')  # a spreadsheet's #REF! is a cell
AXIS = re.compile(r"[xyz](?![a-z])", re.IGNORECASE)


def read_number_table(content: bytes) -> tuple[Array, list[str]]:
    """The numbers, and the columns' names if a header gives them. Titles above are passed over."""
    # Numbers are the same in every code page, so what does not decode can only be in a title.
    text = content.decode(json.detect_encoding(content), "replace")
    text = unicodedata.normalize("NFKC", text).replace("−", "-").replace("\ufeff", "")
    lines = [(n, line) for n, line in enumerate(text.strip("\x1a").splitlines(), 1) if line.strip()]
    data = [(n, line) for n, line in lines if not _COMMENT.match(line)]
    separator = max(_SEPARATORS, key=lambda each: _fit(each, [line for _, line in data[-20:]]))
    rows = [(n, cells) for n, line in data if (cells := _cells(line, separator))]
    rows = _without_remarks(rows)
    widths = [len(cells) for _, cells in rows if _is_numeric(cells)]
    if not widths:
        raise ValueError(_fault(*rows[-1], 0) if rows else "the file holds no numbers.")
    width = int(np.bincount(widths).argmax())
    first = next(i for i, (_, cells) in enumerate(rows) if _starts_the_data(cells, width))
    for number, cells in rows[first:]:
        if len(cells) != width or not _is_numeric(cells):
            raise ValueError(_fault(number, cells, width))
    table = np.array([[_value(cell) for cell in cells] for _, cells in rows[first:]])
    if width > 2 and np.isin(table[0] - np.arange(width), (0, 1)).all() and table[0, -1] > 1:
        table = table[1:]  # The columns are numbered, as pandas does by default.
    above = [_cells(line.lstrip("#%/ "), separator) for n, line in lines if n < rows[first][0]]
    return table, _names(above, width)


def _cells(line: str, separator: str) -> list[str]:
    if separator == " ":
        line = line.replace("\t", " ").strip()
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        cells = [line]
    cells = [cell.strip().strip("'") for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _without_remarks(rows: list[tuple[int, list[str]]]) -> list[tuple[int, list[str]]]:
    """Drop the columns of words after the last number, unless they may label the rows."""
    end = max(
        (c + 1 for _, cells in rows for c, cell in enumerate(cells) if _is_numeric([cell])),
        default=0,
    )
    if not end:
        return []
    labels = [cell for _, cells in rows for cell in cells[end:] if AXIS.search(cell)]
    return rows if len(labels) > 2 else [(number, cells[:end]) for number, cells in rows]


def _fit(separator: str, lines: list[str]) -> tuple[int, int]:
    """How many lines it splits wholly into numbers, and then how many numbers it finds."""
    rows = [_cells(line, separator) for line in lines]
    whole = sum(len(cells) > 1 and _is_numeric(cells) for cells in rows)
    return whole, sum(_is_numeric([cell]) for cells in rows for cell in cells)


def _is_numeric(cells: list[str]) -> bool:
    return all(map(_NUMBER.fullmatch, cells))


def _starts_the_data(cells: list[str], width: int) -> bool:
    """A header is words, or column numbers after a blank cell above an index."""
    numbers = sum(_is_numeric([cell]) for cell in cells)
    numbered = not cells[0] and all(map(str.isdigit, cells[1:]))
    return numbers == width or (numbers > width / 2 and not numbered)


def _value(cell: str) -> float:
    return float(cell.lower().replace(",", ".").replace("d", "e"))


def _names(above: list[list[str]], width: int) -> list[str]:
    """The row that names the most axes, or else the nearest that is as wide as the data."""

    def axes(cells: list[str]) -> int:
        return len(AXIS.findall(" ".join(cells)))

    def letters(cells: list[str]) -> int:  # A row of units may lie under names such as xddot1.
        return min(sum(axis in cell.lower() for cell in cells) for axis in "xyz")

    headers = [cells for cells in reversed(above) if len(cells) >= max(width - 1, 3)]
    header = max(headers, key=lambda cells: (axes(cells), letters(cells)), default=[])
    if any(axes(cells) > axes(header) and axes(cells) >= max(width - 2, 4) for cells in above):
        raise ValueError(f"its header does not split into {width} names, as its rows do.")
    # R leaves out the name of the index.
    return [""] * (width - len(header)) + header[:width] if header else []


def _fault(line: int, cells: list[str], width: int) -> str:
    for column, cell in enumerate(cells, 1):
        if not _is_numeric([cell]):
            return f"line {line}, column {column}: {cell[:40]!r} is not a number."
    return f"line {line} has {len(cells)} numbers, where the others have {width}."
