"""The forms in which a user may give θ: dicts, columns or an array."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from swarm_gym.common.checks import finite_array, real_array, sequence, table

Thetas: TypeAlias = Sequence[Mapping[str, float]] | Mapping[str, ArrayLike] | ArrayLike
"""Values of θ: a dict for each episode; one dict of columns, in which a number stands for all
episodes; or an array (M, parameters) in the order of the prior. What a dict leaves out is nominal.
"""


def theta_dicts(thetas: Any, names: Sequence[str], what: str = "thetas") -> list[dict[str, Any]]:
    """A dict for each episode, whose names and values have yet to be checked."""
    if isinstance(thetas, dict) and all(isinstance(value, float) for value in thetas.values()):
        return [thetas]  # An env meets this at every reset.
    # A data frame and a structured array name their columns, which may come in any order.
    labels = getattr(thetas, "columns", None)
    labels = getattr(getattr(thetas, "dtype", None), "names", None) if labels is None else labels
    if labels is not None:
        thetas = {name: thetas[name] for name in labels}
    elif hasattr(thetas, "keys"):
        thetas = dict(thetas)
    if isinstance(thetas, Mapping):
        return _from_columns(thetas)
    rows = thetas if hasattr(thetas, "shape") else sequence(what, thetas)
    if isinstance(rows, tuple) and (not rows or any(isinstance(row, Mapping) for row in rows)):
        return [table("theta", row) for row in rows]
    array = finite_array(what, rows)
    if array.ndim not in (1, 2) or array.shape[-1] != len(names) or not array.size:
        raise ValueError(
            f"{what} must be dicts, a dict of columns, or an array (episodes, {len(names)}) with "
            f"the columns {', '.join(names)}; got shape {array.shape}."
        )
    return [dict(zip(names, row, strict=True)) for row in np.atleast_2d(array).tolist()]


def _from_columns(given: Mapping[str, Any]) -> list[dict[str, Any]]:
    columns = {
        name: real_array(name, values)
        for name, values in given.items()
        if isinstance(values, list | tuple | range) or getattr(values, "ndim", 0) > 0
    }
    shapes = {name: column.shape for name, column in columns.items()}
    if len(set(shapes.values())) > 1 or any(len(shape) > 1 for shape in shapes.values()):
        raise ValueError(f"Give each parameter one value, or one for each episode; got {shapes}.")
    rows = zip(*(column.tolist() for column in columns.values()), strict=True) if columns else [()]
    return [{**given, **dict(zip(columns, row, strict=True))} for row in rows]
