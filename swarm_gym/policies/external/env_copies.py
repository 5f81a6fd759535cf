"""Copies of a user's env, whatever its wrappers, around other episodes of ours.

Every env of ours is a shell around an `Engagements`. A copy is a pickle in which those are left
open, so that closures and shared state are copied as they are. Classes are known by name, since
their libraries need not be installed.
"""

import dataclasses
import inspect
import io
import pickle
import sys
from collections.abc import Callable, Iterator
from typing import Any

import cloudpickle

from swarm_gym.envs.engagements import Engagements
from swarm_gym.scenario import Scenario

# These log, draw or cut an episode short. A copy leaves them out, and so writes no user's files.
_LEFT_OUT = {
    "gymnasium": {"HumanRendering", "RecordVideo", "RenderCollection", "TimeLimit"},
    "stable_baselines3": {"Monitor", "VecMonitor", "VecVideoRecorder"},
}
# These change neither observations nor actions.
_PLAIN = {
    "gymnasium": {
        *("ClipReward", "NormalizeReward", "TransformReward"),
        *("OrderEnforcing", "PassiveEnvChecker", "RecordEpisodeStatistics"),
    },
    "stable_baselines3": {"DummyVecEnv", "VecCheckNan"},
    "supersuit": {"ConcatVecEnv", "MarkovVectorEnv", "SB3VecEnvWrapper"},
    "swarm_gym": {"Paired", "SwarmDefenseEnv", "SwarmDefenseParallelEnv", "SwarmDefenseVecEnv"},
}
_NORMALISERS = {"gymnasium": {"NormalizeObservation"}, "stable_baselines3": {"VecNormalize"}}
_INNER = "venv", "env", "par_env", "envs", "vec_envs"


def _is_among(thing: Any, classes: dict[str, set[str]]) -> bool:
    """A subclass is not, and nor is an object whose methods were replaced."""
    names = classes.get(str(type(thing).__module__).partition(".")[0], ())
    methods = {"step", "step_wait", "reset", "observation", "normalize_obs"}
    return type(thing).__name__ in names and not methods & vars(thing).keys()


def is_a(thing: Any, name: str) -> bool:
    return any(base.__name__ == name for base in type(thing).__mro__)


def is_normaliser(layer: Any) -> bool:
    return _is_among(layer, _NORMALISERS)


def layers(env: Any) -> Iterator[Any]:
    """The env, and all that it wraps or holds."""
    yield env
    for inner in filter(None, map(vars(env).get, _INNER)):
        for each in inner if isinstance(inner, list) else [inner]:
            yield from layers(each)


def batches_in(env: Any) -> list[Engagements]:
    held = (each for layer in layers(env) for each in vars(layer).values())
    return list(dict.fromkeys(each for each in held if isinstance(each, Engagements)))


def shaping_layers(env: Any) -> list[Any]:
    """Those that may change what the agent sees or does."""
    return [
        layer
        for layer in layers(env)
        if not (_is_among(layer, _PLAIN) or _is_among(layer, _LEFT_OUT))
        and not (is_normaliser(layer) and vars(layer).get("norm_obs") is False)
    ]


def freeze(env: Any) -> None:
    """No normaliser learns from what is played."""
    for layer in layers(env):
        if is_a(layer, "VecNormalize"):
            layer.training = False
        elif hasattr(type(layer), "update_running_mean"):
            layer.update_running_mean = False


class _Packer(cloudpickle.Pickler):
    def persistent_id(self, thing: Any) -> Any:
        if isinstance(thing, Engagements):
            drawn = "rgb_array" if thing.settings.render_mode == "rgb_array" else None
            keywords = dataclasses.asdict(thing.settings) | {"tell_theta": thing.told or False}
            keywords |= {"precision": "float64", "max_episode_steps": None, "render_mode": drawn}
            return id(thing), (thing.count, thing.scenario, keywords)
        if is_a(thing, "SubprocVecEnv"):
            thing.set_attr("swarm_gym_packed", _packed_in_worker)
            packs = thing.env_method("swarm_gym_packed")
            if failures := [each for each in packs if isinstance(each, str)]:
                raise pickle.PicklingError(failures[0])
            return id(thing), packs
        return None

    def reducer_override(self, thing: Any) -> Any:
        if _is_among(thing, _LEFT_OUT):
            return _itself, (vars(thing).get("venv") or thing.env,)
        if is_a(thing, "VecEnvWrapper"):  # Pickled as they are, these fail or drop their env.
            state = {name: v for name, v in vars(thing).items() if name != "class_attributes"}
            return object.__new__, (type(thing),), state, None, None, _fill_vec_wrapper
        return super().reducer_override(thing)


def _itself(env: Any) -> Any:
    return env


def _fill_vec_wrapper(wrapper: Any, state: dict[str, Any]) -> None:
    vars(wrapper).update(state, class_attributes=dict(inspect.getmembers(type(wrapper))))


def _packed_in_worker() -> bytes | str:
    """SB3's worker calls this. It has no message that gives its env, and dies of any error."""
    try:
        return pack(sys._getframe(1).f_locals["env"])
    except Exception as error:  # noqa: BLE001
        return str(error)


def pack(env: Any) -> bytes:
    _Packer(stream := io.BytesIO()).dump(env)
    return stream.getvalue()


def unpack(packed: bytes, make_batch: Callable[[int, Scenario, dict[str, Any]], Any]) -> Any:
    """`make_batch` is given the count, the scenario and the keywords of each `Engagements`."""
    made: dict[int, Any] = {}

    def in_this_process(packs: list[bytes]) -> Any:
        from stable_baselines3.common.vec_env import DummyVecEnv

        return DummyVecEnv([lambda each=each: unpack(each, make_batch) for each in packs])  # type: ignore[misc]

    class Unpacker(pickle.Unpickler):
        def persistent_load(self, left_open: Any) -> Any:
            key, content = left_open
            if key not in made:
                is_pool = isinstance(content, list)
                made[key] = in_this_process(content) if is_pool else make_batch(*content)
            return made[key]

    return Unpacker(io.BytesIO(packed)).load()
