"""Finds a user's function or policy by "module:callable", here and in workers."""

import hashlib
import importlib.util
import pickle
import pkgutil
import sys
from importlib.machinery import ModuleSpec
from pathlib import Path
from typing import Any, Self

from swarm_gym.common.checks import Array
from swarm_gym.policies.external.lazy_pickle import LazyPickle
from swarm_gym.policies.policy import Policy, users_code
from swarm_gym.policies.provenance import Provenance
from swarm_gym.scenario import Scenario
from swarm_gym.sim.state import Observation


class Imported(LazyPickle):
    """What "module:callable" names. A module in the working folder comes before any other."""

    def __init__(self, name: str, instantiate: bool = True) -> None:
        self._name = name
        self._instantiate = instantiate
        self._folder = Path.cwd()
        super().__init__(self._import())

    def assumptions(self) -> tuple[str, ...]:
        rival = self._rival()
        # Python's list omits "test".
        if rival is None or rival.name in {*sys.stdlib_module_names, "test"}:
            return ()
        return (f"is taken from the working folder, and not from {rival.origin or rival.name}.",)

    @property
    def _module(self) -> str:
        return self._name.partition(":")[0]

    def _is_local(self) -> bool:
        path = self._folder.joinpath(*self._module.split("."))
        return path.with_name(f"{path.name}.py").is_file() or (path / "__init__.py").is_file()

    def _rival(self) -> ModuleSpec | None:
        """What `import` would find in place of the module in the working folder."""
        top = self._module.partition(".")[0]
        if top == "__main__" or not self._is_local():
            return None
        spec = importlib.util.find_spec(top)
        if spec is None:
            return None
        places = spec.submodule_search_locations or [spec.origin or ""]
        ours = {(self._folder / name).resolve() for name in (top, f"{top}.py")}
        return None if any(Path(place).resolve() in ours for place in places) else spec

    def _reachable_name(self) -> str:
        """Make the folder's modules importable, without displacing any of the same name."""
        importlib.invalidate_caches()
        if not self._is_local():
            return self._name
        if str(self._folder) not in sys.path:
            sys.path.append(str(self._folder))
        alias = f"_working_folder_{hashlib.sha256(bytes(self._folder)).hexdigest()[:12]}"
        package = ModuleSpec(alias, None, is_package=True)
        package.submodule_search_locations = [str(self._folder)]
        sys.modules.setdefault(alias, importlib.util.module_from_spec(package))
        return f"{alias}.{self._name}" if self._rival() else self._name

    def _import(self) -> Any:
        module, _, attribute = self._reachable_name().partition(":")
        try:
            with users_code(self._name):
                importlib.import_module(module)
        except ModuleNotFoundError as error:
            if not f"{module}.".startswith(f"{error.name}."):
                raise  # The module is there, and one of its own imports failed.
            raise ValueError(f"Cannot import {self._name}: {error}.") from error
        try:
            found = pkgutil.resolve_name(f"{module}:{attribute}")
        except AttributeError as error:
            cause = str(error).replace(module, self._module)
            raise ValueError(f"Cannot import {self._name}: {cause}.") from error
        with users_code(self._name):
            function = found() if self._instantiate and isinstance(found, type) else found
        if not callable(function):
            raise ValueError(
                f"{self._name} is not callable: it must map an observation to an action."
            )
        return function

    def _pack(self) -> bytes:
        try:
            return super()._pack()
        except (pickle.PicklingError, TypeError):
            return b""  # It may hold a lock or a session, so the worker makes its own.

    def _open(self, packed: bytes) -> Any:
        self._reachable_name()
        try:
            return super()._open(packed) if packed else self._import()
        except ModuleNotFoundError as error:
            raise ValueError(
                f"A worker cannot import {self._name}: {error}. Put the module on its path."
            ) from error


class ImportedPolicy(Policy):
    """Stands for a policy that a module has made, until it is opened where it plays."""

    thread_safe = False

    def __init__(self, scenario: Scenario, source: Imported) -> None:
        super().__init__(scenario)
        policy: Policy = source.content.on(scenario)
        self.interface = policy.interface
        self.told_theta = policy.told_theta
        self.kind = policy.kind
        self.open_loop = policy.open_loop
        self.shard_size = policy.shard_size
        self.one_at_a_time = policy.one_at_a_time
        self.bound_to = policy.bound_to
        self.why_bound = policy.why_bound
        self.made_for = policy.made_for
        self.assumptions = policy.assumptions
        self._provenance = policy.provenance()
        self._source = source
        self._player: Policy | None = None

    def on(self, scenario: Scenario) -> Self:
        moved = super().on(scenario)
        moved._player = None
        return moved

    def _opened(self) -> Policy:
        if self._player is None:
            self._player = self._source.content.on(self.scenario)
            self._player.name = self.name
        return self._player

    def reset(self) -> None:
        self._opened().reset()

    def controls(self, seen: Observation) -> Array:
        return self._opened().controls(seen)

    def told_controls(self, seen: Observation, thetas: Array | None) -> Array:
        return self._opened().told_controls(seen, thetas)

    def digest(self) -> str | None:
        return self._opened().digest()

    def provenance(self) -> Provenance:
        return self._provenance

    def _one_for_each(self, envs: int) -> tuple[Any, ...]:
        return self._opened()._one_for_each(envs)
