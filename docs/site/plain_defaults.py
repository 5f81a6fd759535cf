"""Shows a default such as `FLAGSHIP` by its value, since the reference lists no such constants."""

from typing import Any

import griffe


class PlainDefaults(griffe.Extension):
    def on_function(self, *, func: griffe.Function, loader: griffe.GriffeLoader, **_: Any) -> None:
        for parameter in func.parameters:
            default = parameter.default
            path = default.canonical_path if isinstance(default, griffe.ExprName) else ""
            if path.startswith("swarm_gym."):
                value = getattr(loader.modules_collection[path], "value", None)
                if isinstance(value, str | griffe.ExprTuple):  # griffe keeps a literal as its text
                    parameter.default = value
