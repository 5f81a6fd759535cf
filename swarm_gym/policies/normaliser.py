"""The statistics that a user's model normalises its observations with, and where they are saved."""

import os
import pickle
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np

from swarm_gym.common.checks import Array, finite_array, real_array
from swarm_gym.storage.archives import Archive
from swarm_gym.storage.files import blaming, read_bytes, refusing_damage

_EPSILON = 1e-8  # Gymnasium's and SB3's default


@dataclass(frozen=True, eq=False)
class Normaliser:
    source: str
    """Where it came from, as the results record it."""
    size: int
    apply: Callable[[Array], Array]

    def check_size(self, inputs: int) -> None:
        if self.size != inputs:
            raise ValueError(
                f"the normaliser {self.source} is for observations of size {self.size}, "
                f"not {inputs}."
            )


def read_normaliser(source: Any) -> Normaliser | None:
    """From a file or an object. None for "none", and for one that normalises only rewards."""
    if not isinstance(source, str | os.PathLike):
        return _from_object(source, f"the given {type(source).__name__}")
    if source == "none":
        return None
    content = read_bytes(source)
    with blaming(source):
        return unpack_normaliser(content, str(source))


def unpack_normaliser(content: bytes, source: str) -> Normaliser | None:
    """A name that promises plain arrays is never unpickled, whatever its bytes are."""
    if content.startswith(b"PK") or source.lower().endswith((".npz", ".npy")):
        archive = Archive(content)
        wanted = [name for name in ("mean", "var", "epsilon", "clip") if name in archive]
        return _from_object(SimpleNamespace(**{name: archive[name] for name in wanted}), source)
    with refusing_damage("cut off, damaged, or neither a pickle nor an .npz."):
        saved = pickle.loads(content)
    return _from_object(saved, source)


def _from_object(saved: Any, source: str) -> Normaliser | None:
    if hasattr(saved, "normalize_obs"):  # It is a VecNormalize.
        if not saved.norm_obs:
            return None
        # An unpickled one lacks these, and cannot be pickled again without them.
        for name in ("class_attributes", "returns"):
            vars(saved).setdefault(name, {})
        frozen = pickle.loads(pickle.dumps(saved))
        vars(frozen).update(class_attributes={}, returns={})
        return Normaliser(
            source, int(np.prod(frozen.observation_space.shape)), frozen.normalize_obs
        )
    # This goes down through Gymnasium's wrappers.
    while not hasattr(saved, "obs_rms") and hasattr(saved, "env"):
        saved = saved.env
    statistics = getattr(saved, "obs_rms", saved)
    if not (hasattr(statistics, "mean") and hasattr(statistics, "var")) or callable(statistics.var):
        raise ValueError(
            "a normaliser is a VecNormalize, a NormalizeObservation or its obs_rms, "
            "or an .npz with the arrays mean and var."
        )
    mean = finite_array("mean", statistics.mean).flatten()
    variance = finite_array("var", statistics.var, np.shape(statistics.mean)).ravel()
    variance = variance + finite_array("epsilon", getattr(saved, "epsilon", _EPSILON), (), (1,))
    if not (variance > 0).all():
        raise ValueError("var must not be negative.")
    bound = float(real_array("clip", getattr(saved, "clip", np.inf), (), (1,)).item())
    if not bound > 0:
        raise ValueError(f"clip must be positive, got {bound}.")
    return Normaliser(source, len(mean), partial(_standardised, mean, np.sqrt(variance), bound))


def _standardised(mean: Array, deviation: Array, bound: float, inputs: Array) -> Array:
    return ((inputs - mean) / deviation).clip(-bound, bound)


def find_normaliser(model: Path) -> Path | None:
    """The file that SB3's callbacks, its examples or RL Zoo would have saved for this model."""
    names = [f"{model.stem}_vecnormalize.pkl", "vecnormalize.pkl", "vec_normalize.pkl"]
    if checkpoint := re.fullmatch(r"(.*)_(\d+_steps)", model.stem):
        names.insert(0, f"{checkpoint[1]}_vecnormalize_{checkpoint[2]}.pkl")
    for name in [*names, f"{model.stem}/vecnormalize.pkl"]:
        if (model.parent / name).is_file():
            return model.parent / name
    nested = sorted(model.parent.glob("*/vecnormalize.pkl"))
    under_env_id = [path for path in nested if re.search(r"-v\d+$", path.parent.name)]
    if len(under_env_id) > 1:
        choices = " or ".join(map(str, under_env_id))
        raise ValueError(f"its normaliser could be {choices}. State one with --normaliser.")
    return next(iter(under_env_id), None)
