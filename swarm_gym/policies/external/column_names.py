"""What the header of a table of controls says: the order of the axes, and of the steps."""

import re
from collections import defaultdict

import numpy as np

from swarm_gym.common.checks import Array
from swarm_gym.policies.external.number_table import AXIS

_FORWARD = re.compile(r"step|time|stage|\b[tkn]\b")
_BACKWARD = re.compile(r"left|remain|to.?go|until|down|\bttg\b")


def axis_order(names: list[str]) -> list[int] | None:
    """The columns for x, y and z of each defender in turn, or None if the names do not tell."""
    labels = [name.lower() for name in names]
    return _by_one_letter(labels) or _by_last_axis(labels)


def _numbers_in(label: str) -> list[int]:
    return [int(digits) for digits in re.findall(r"\d{1,9}", label)]


def _by_one_letter(labels: list[str]) -> list[int] | None:
    """A defender's three names differ in one letter, wherever that stands."""
    trios: dict[str, dict[str, int]] = defaultdict(dict)
    for column, label in enumerate(labels):
        for letter in re.finditer("[xyz]", label):
            trios[f"{label[: letter.start()]}*{label[letter.end() :]}"][letter[0]] = column
    whole = sorted((stem for stem, trio in trios.items() if len(trio) == 3), key=_numbers_in)
    order = [trios[stem][axis] for stem in whole for axis in "xyz"]
    return order if sorted(order) == list(range(len(labels))) else None


def _by_last_axis(labels: list[str]) -> list[int] | None:
    """For names that repeat, or that differ in more than the axis."""
    labels = [re.sub(r"\s[(\[](?![xyz][)\]]).*", "", label) for label in labels]  # Units go.
    by_axis: dict[str, list[int]] = {"x": [], "y": [], "z": []}
    for column, label in enumerate(labels):
        if axes := AXIS.findall(label):
            by_axis[axes[-1]].append(column)
    sizes = {len(members) for members in by_axis.values()}
    if 0 in sizes:
        return None
    if sizes != {len(labels) // 3}:
        raise ValueError("its header does not name an x, a y and a z for each defender.")
    for members in by_axis.values():
        members.sort(key=lambda column: _numbers_in(labels[column]))
    return [column for trio in zip(*by_axis.values(), strict=True) for column in trio]


def step_of_rows(counters: Array, names: list[str]) -> Array:
    """Each row's step, from 0. Each column of `counters` numbers the steps, in some direction."""
    readings = []
    named = []
    for column, name in zip(counters.T, names, strict=True):
        is_backward = _BACKWARD.search(name.lower())
        readings.append(column.max() - column if is_backward else column - column.min())
        if is_backward or _FORWARD.search(name.lower()):
            named.append(readings[-1])
    first, *others = named or readings
    if not all(np.array_equal(first, other) for other in others):
        raise ValueError("its columns disagree on the order of the steps. Keep one, named 'step'.")
    if not named and first[0] > first[-1] and (np.diff(first) <= 0).all():
        raise ValueError(
            "a column counts down, so it could be the steps in reverse or the steps that are left. "
            "Name it 'step' or 'steps_left'."
        )
    return first
