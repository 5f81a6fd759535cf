"""Finds the controls among the variables of a NumPy or MATLAB file."""

import io
import math
import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from swarm_gym.common.checks import Array, finite_array
from swarm_gym.storage.archives import Archive, Outline, read_array
from swarm_gym.storage.files import refusing_damage

_NAMES = {"controls", "u"}
_MOST_PER_CONTROL = 4  # A table of controls has a few more numbers, for its steps and defenders.


def chosen_variable(
    content: bytes, suffix: str, shape: tuple[int, int, int]
) -> tuple[str, Array, list[str]] | None:
    """Its name, its numbers, and what was assumed. None for text, which may be called .mat too."""
    largest = _MOST_PER_CONTROL * math.prod(shape)
    if content.startswith((b"MATLAB 7.3", b"\x89HDF")):
        raise ValueError("HDF5 (MATLAB's -v7.3) is not read. Save it with -v7.")
    values: Mapping[str, Any]
    if content.startswith(b"PK") or suffix == ".npz":
        values = archive = Archive(content)
        outlines = archive.outlines
    elif content.startswith(b"\x93NUMPY") or suffix == ".npy":
        return "the array", finite_array("the array", read_array(content)), []
    elif content.startswith(b"MATLAB") or (suffix == ".mat" and b"\0" in content[:4]):
        values = _matlab_variables(content, largest)
        outlines = {name: Outline(each.shape, each.dtype) for name, each in values.items()}
    else:
        return None
    name = _chosen(outlines, shape)
    if outlines[name].size > largest:
        raise ValueError(
            f"{name!r} has shape {outlines[name].shape}, far more than controls {shape}."
        )
    value = values[name]
    assumed = []
    if len(outlines) > 1 and not _is_named(name):
        assumed.append(f"has no array named 'controls' or 'u', and is read from {name!r}.")
    return (
        name,
        finite_array(repr(name), value.toarray() if hasattr(value, "toarray") else value),
        assumed,
    )


def _matlab_variables(content: bytes, largest: int) -> dict[str, Any]:
    """An array of more than `largest` numbers stays packed, and stands here by its shape alone."""
    from scipy.io import matlab

    with refusing_damage("cut off, damaged, or not a MATLAB file."):
        shapes = {name: shape for name, shape, _ in matlab.whosmat(io.BytesIO(content))}
        small = [name for name, shape in shapes.items() if math.prod(shape) <= largest]
        loaded = matlab.loadmat(io.BytesIO(content), variable_names=small, simplify_cells=True)
        variables = {name: np.broadcast_to(0.0, shapes[name]) for name in shapes.keys() - small}
        for name in small:
            variables.update(_leaves(name, loaded[name]))
        for value in variables.values():
            getattr(value, "check_format", bool)()  # A damaged sparse array points anywhere.
    return variables


def _leaves(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """Everything inside structs, arrays of structs and cells, under the name that MATLAB uses."""
    if hasattr(value, "_fieldnames"):
        value = {field: getattr(value, field) for field in value._fieldnames}
    if isinstance(value, np.ndarray) and value.dtype == object:
        value = list(value.ravel("F"))
    if isinstance(value, Mapping):
        for field, inner in value.items():
            yield from _leaves(f"{name}.{field}", inner)
    elif isinstance(value, list) and value:
        for index, inner in enumerate(value, 1):
            yield from _leaves(f"{name}({index})", inner)
    else:
        yield name, value if hasattr(value, "toarray") else np.asarray(value)


def _is_named(name: str) -> bool:
    return not _NAMES.isdisjoint(re.split(r"[.(]", name.lower()))


def _chosen(outlines: Mapping[str, Outline], shape: tuple[int, int, int]) -> str:
    """Whatever is named as the controls is never passed over for another, such as a first guess."""
    named = [name for name in outlines if _is_named(name)]
    sized = [name for name, outline in outlines.items() if outline.size == math.prod(shape)]
    arrays = [name for name, outline in outlines.items() if outline.size > 1]
    candidates = [name for name in named if name in sized] or named or sized or arrays
    if len(candidates) != 1:
        held = (
            ", ".join(f"{name!r} {outlines[name].shape}" for name in candidates[:8]) or "no array"
        )
        raise ValueError(f"it holds {held}. Save the controls {shape} under the name 'controls'.")
    return candidates[0]
