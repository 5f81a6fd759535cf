"""The statistics that a user's model normalises its observations with."""

import os
import pickle
from dataclasses import dataclass, replace
from pathlib import Path
from types import SimpleNamespace
from typing import Any, Self

import numpy as np

from swarm_gym.common.checks import Array, finite_array, real_array
from swarm_gym.policies.external.env_copies import is_normaliser, shaping_layers
from swarm_gym.storage.files import blaming, read_arrays, read_bytes, refusing_damage

_EPSILON = 1e-8  # Gymnasium's and SB3's default


@dataclass(frozen=True, eq=False)
class Normaliser:
    source: str
    """Where it came from, as the results record it."""
    mean: Array
    variance: Array
    epsilon: float
    clip: float
    count: float = 0
    last: Array | None = None
    """The raw observations that a `VecNormalize` saw last, of `count` in all."""

    def __call__(self, inputs: Array) -> Array:
        standard = (inputs - self.mean) / np.sqrt(self.variance + self.epsilon)
        return standard.clip(-self.clip, self.clip).astype(np.float32)

    def undo(self, inputs: Array) -> Array:
        return inputs * np.sqrt(self.variance + self.epsilon) + self.mean

    def a_step_earlier(self) -> Self:
        """As it was before its last observations, which a callback saves ahead of the model."""
        if self.last is None or self.count <= len(self.last):
            return self
        last, earlier = self.last.astype(float), self.count - len(self.last)
        mean = (self.count * self.mean - last.sum(0)) / earlier
        squares = self.count * (self.variance + (self.mean - mean) ** 2)
        variance = (squares - ((last - mean) ** 2).sum(0)) / earlier
        return replace(self, mean=mean, variance=variance.clip(min=0))

    def check_size(self, inputs: int) -> None:
        if len(self.mean) != inputs:
            raise ValueError(
                f"the normaliser {self.source} is for observations of size {len(self.mean)}, "
                f"not {inputs}."
            )


def read_normaliser(source: Any) -> Normaliser | None:
    """From a file or an object. None for "none", and for one that normalises only rewards."""
    if source is None or (isinstance(source, str) and source == "none"):
        return None
    if not isinstance(source, str | os.PathLike):
        return normaliser_of(source, f"the given {type(source).__name__}")
    if (suffix := Path(source).suffix.lower()) == ".npz":
        arrays = read_arrays(source)
        with blaming(source):
            return normaliser_of(SimpleNamespace(**arrays), str(source))
    if suffix not in (".pkl", ".pickle"):
        raise ValueError(f"{source}: a normaliser's file is an .npz, or a pickle named .pkl.")
    content = read_bytes(source)
    with blaming(source):
        with refusing_damage("cut off, damaged, or not a pickle."):
            saved = pickle.loads(content)
        return normaliser_of(saved, str(source))


def normaliser_of(saved: Any, source: str) -> Normaliser | None:
    if hasattr(saved, "step"):
        if not (shaping := shaping_layers(saved)):
            return None
        if len(shaping) > 1 or not is_normaliser(saved := shaping[0]):
            names = ", ".join(dict.fromkeys(type(layer).__name__ for layer in shaping))
            raise ValueError(
                f"that is more than one plain normaliser ({names}). Put it all in a function, and "
                "give that as wrap=."
            )
    fields = getattr(saved, "__dict__", {})  # An unpickled VecNormalize fails on a missing name.
    statistics = fields.get("obs_rms", saved)
    if not (hasattr(statistics, "mean") and hasattr(statistics, "var")) or callable(statistics.var):
        raise ValueError(
            "a normaliser is a VecNormalize, a NormalizeObservation or its obs_rms, "
            "or an .npz with the arrays mean and var."
        )
    mean = finite_array("mean", statistics.mean).flatten()
    variance = finite_array("var", statistics.var, np.shape(statistics.mean)).flatten()
    epsilon = finite_array("epsilon", fields.get("epsilon", _EPSILON), (), (1,)).item()
    if not (variance + epsilon > 0).all():
        raise ValueError("var must not be negative.")
    clip = real_array("clip", fields.get("clip_obs", fields.get("clip", np.inf)), (), (1,)).item()
    if not clip > 0:
        raise ValueError(f"clip must be positive, got {clip}.")
    found = Normaliser(source, mean, variance, epsilon, clip)
    if "old_obs" not in fields:
        return found
    return replace(found, count=statistics.count, last=np.array(fields["old_obs"]))
