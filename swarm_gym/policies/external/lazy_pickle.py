"""Carries an object that plain pickle may not manage to a worker."""

import pickle
from functools import cached_property
from typing import Any

import cloudpickle


class LazyPickle:
    """It is opened on first use, so that a failure is the job's own and not the worker's death."""

    def __init__(self, content: Any) -> None:
        self.content = content

    @cached_property
    def content(self) -> Any:
        return self._open(vars(self)["packed"])

    def _pack(self) -> bytes:
        return cloudpickle.dumps(self.content)

    def _open(self, packed: bytes) -> Any:
        return pickle.loads(packed)

    def __getstate__(self) -> dict[str, Any]:
        state = {key: value for key, value in vars(self).items() if key != "content"}
        return state | {"packed": self._pack()} if "content" in vars(self) else state
