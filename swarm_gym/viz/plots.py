"""Plots of plain numbers. They use no global Matplotlib state, and labels are never markup."""

import io
import math
import textwrap
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from swarm_gym.common.checks import one_of, whole
from swarm_gym.storage.files import write_bytes

# Costs below this are drawn at it, since the axes are logarithmic.
FLOOR = 1e-7
# A figure's width in inches.
_WIDE = 7.0
_NARROW = 4.2
_LETTERS_PER_INCH = 10
_COLOURS = "#0072b2 #d55e00 #009e73 #cc79a7 #e69f00 #56b4e9 #333333 #8c6d31 #7b3294 #999999".split()  # noqa: SIM905

Curves = Mapping[str, tuple[Any, Any]]


def _plain(text: str, line_length: int = 40) -> str:
    """Matplotlib reads $...$ as mathematics, and hides legend entries that start with _."""
    text = text if len(text) <= 40 else "…" + text[-39:]
    text = textwrap.fill(text, line_length)
    return " " * text.startswith("_") + text.replace("$", r"\$")


def _colours(names: Sequence[str]) -> dict[str, str]:
    return {name: _COLOURS[index % len(_COLOURS)] for index, name in enumerate(names)}


def _tidy(axes: Any) -> Any:
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.25)
    axes.set_axisbelow(True)
    return axes


def lines(
    panels: Mapping[str, Curves],
    y_label: str,
    log: bool = True,
    marks: Mapping[str, float] | None = None,
    order: Sequence[str] = (),
    share_y: bool = True,
    bands: Mapping[str, tuple[Any, Any]] | None = None,
    narrow: bool = False,
) -> Figure:
    """Plot curves in a grid of panels, as the report and the sweeps do.

    Args:
        panels: For each panel's x label, its curves (x, y) by name.
        y_label: Shared by all panels.
        log: Whether y is logarithmic. Values below 1e-7 are then drawn at it.
        marks: For some panels, an x at which to draw a dotted line.
        order: Names in the order in which they take their colours.
        share_y: Whether all panels have the same range of y.
        bands: For some curves' names, the (low, high) edges of a band to shade.
        narrow: Whether to lay it out for a phone.

    Returns:
        A Matplotlib figure, for its `savefig`.
    """
    whole("The number of panels", len(panels))
    columns = (2 if share_y else 1) if narrow else 4
    columns = min(len(panels), columns)
    rows = math.ceil(len(panels) / columns)
    size = _NARROW if narrow else max(_WIDE, 2.7 * columns), (2 if narrow else 2.5) * rows + 0.9
    letters = int(_LETTERS_PER_INCH * size[0])
    figure = Figure(figsize=size, layout="constrained")
    grid = figure.subplots(rows, columns, squeeze=False, sharey=share_y).ravel()
    names = [*order, *(name for curves in panels.values() for name in curves)]
    colours = _colours(list(dict.fromkeys(names)))
    handles = {}
    for axes, (x_label, curves) in zip(grid, panels.items(), strict=False):
        for name, (x, y) in curves.items():
            (handles[name],) = axes.plot(x, np.maximum(y, FLOOR) if log else y, color=colours[name])
            if bands and name in bands:
                axes.fill_between(x, *bands[name], color=colours[name], alpha=0.2, linewidth=0)
        if marks and x_label in marks:
            axes.axvline(marks[x_label], color="grey", linestyle=":")
        _tidy(axes).set(
            xlabel=_plain(x_label, letters // columns), yscale="log" if log else "linear"
        )
    for axes in grid[len(panels) :]:
        axes.remove()
    figure.supylabel(y_label, fontsize="medium")
    labels = [_plain(name) for name in handles]
    entry = max(map(len, labels), default=0) + 5  # with its stretch of line
    across = max(1, letters // entry)
    figure.legend(handles.values(), labels, loc="outside upper center", ncols=across, frameon=False)
    return figure


def intervals(rows: Mapping[str, Any], x_label: str, narrow: bool = False) -> Figure:
    """A dot for each named (value, low, high), on a logarithmic axis, from the top down."""
    size = _NARROW if narrow else _WIDE, 0.9 + 0.34 * len(rows)
    figure = Figure(figsize=size, layout="constrained")
    axes = _tidy(figure.subplots())
    colours = _colours(list(rows))
    for height, (name, numbers) in enumerate(rows.items()):
        value, low, high = np.maximum(numbers, FLOOR)
        axes.plot([low, high], [height, height], color=colours[name], linewidth=2.5)
        axes.plot(value, height, "o", color=colours[name])
    axes.set_yticks(range(len(rows)), [_plain(name) for name in rows])
    axes.set(xscale="log", xlabel=x_label, ylim=(len(rows) - 0.5, -0.5))
    return figure


def encoded(figure: Figure, kind: str) -> bytes:
    stream = io.BytesIO()
    figure.savefig(stream, format=kind, dpi=110)
    return stream.getvalue()


def check_destination(path: Path) -> None:
    one_of("file type", path.suffix.lower(), (".png", ".svg", ".pdf"))


def save(figure: Figure, path: Path) -> None:
    write_bytes(path, encoded(figure, path.suffix[1:].lower()))
