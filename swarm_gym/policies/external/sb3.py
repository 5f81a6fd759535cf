"""A Stable-Baselines3 model as a policy. Loading a saved one runs pickle: trust the file."""

import copy
import inspect
import io
import pickle
import random
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import cloudpickle
import numpy as np
import torch
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.policies import ActorCriticPolicy, BasePolicy
from stable_baselines3.common.save_util import load_from_zip_file

from swarm_gym.envs.telling import told_ranges, without_theta
from swarm_gym.policies.external.adapted import Adapted, Stated
from swarm_gym.policies.external.agents import Model
from swarm_gym.policies.external.env_copies import is_a, is_normaliser, layers, pack, shaping_layers
from swarm_gym.policies.external.normaliser import Normaliser, normaliser_of, read_normaliser
from swarm_gym.policies.external.saved_model import Learner, SavedModel, marked
from swarm_gym.policies.external.wrapped import EnvCopy, Wrapped
from swarm_gym.policies.interface import Interface
from swarm_gym.policies.learned.network_policy import NetworkPolicy
from swarm_gym.policies.policy import Policy
from swarm_gym.scenario import Scenario
from swarm_gym.scenario.reader import from_table
from swarm_gym.sim.state import TIME, attacker_count
from swarm_gym.storage.files import blaming, read_bytes, refusing_damage
from swarm_gym.storage.migrations import upgraded

_DAMAGED = "cut off, damaged, or not saved by SB3."
_ATTENTION_ACTOR = "mlp_extractor.actor."
_ATTENTION_POLICY = "swarm_gym.rl.attention_policy.AttentionPolicy"
_LAYOUT = (
    *("net_arch", "activation_fn", "ortho_init"),
    *("features_extractor_class", "features_extractor_kwargs"),
)
_GIVE_WRAP = (
    "Give as_policy(model, scenario, wrap=...) a function that wraps our env in the same way."
)


def copy_of(model: BaseAlgorithm | BasePolicy, path: Path | None = None) -> Learner | Policy:
    """It neither disturbs the model's training nor follows it."""
    if isinstance(model, BasePolicy):
        return Learner(_copied(model).cpu().float(), {}, path)
    shell = copy.copy(model)
    vars(shell).update(dict.fromkeys(set(model._excluded_save_params()) & vars(model).keys()))
    shell.device = torch.device("cpu")
    shell.policy = getattr(model.policy, "_orig_mod", model.policy)  # `torch.compile` adds this.
    shell = _copied(shell)
    shell.policy.cpu().float()
    return _or_checkpoint(Learner(shell, vars(model), env=model.env))


def _copied(thing: Any) -> Any:
    """Unlike deepcopy, pickle takes the tensors that the last forward pass left in a network."""
    try:
        return pickle.loads(cloudpickle.dumps(thing))
    except (pickle.PicklingError, TypeError) as error:
        raise ValueError(
            f"it cannot be copied: {error}. Give its policy, with wrap= or normaliser=."
        ) from error


def read_saved(path: Path) -> Learner | Policy:
    saved = io.BytesIO(read_bytes(path))
    with blaming(path):
        with refusing_damage(_DAMAGED):
            archive = zipfile.ZipFile(saved)
            if archive.testzip():  # SB3 passes over some damage, and calls other a missing part.
                raise ValueError("A checksum is wrong.")
        if "data" in archive.namelist():
            with refusing_damage(_DAMAGED):
                loaded: Any = load_from_zip_file(path, device="cpu")
                data, parameters, _ = loaded
                # SBX pickles its whole policy, and saves no tensors.
                policy = data["policy"] if "policy" in data else _built(data, parameters["policy"])
            return _or_checkpoint(Learner(policy, data, path))
        with refusing_damage(_DAMAGED):
            content = torch.load(path, map_location="cpu", weights_only=False)
        if not isinstance(content, BasePolicy):
            raise ValueError(
                "it does not name the class of its policy, as policy.save and a state_dict do not. "
                "Load it with your class, as in ActorCriticPolicy.load(path), and give that to "
                "as_policy, or save it with torch.save(policy, path)."
            )
        return copy_of(content, path)


def _built(data: Mapping[str, Any], weights: Mapping[str, Any]) -> Any:
    """As its algorithm builds it. The zip does not say which algorithm that is."""
    kind = data["policy_class"]
    keywords = dict(data["policy_kwargs"])
    if issubclass(kind, ActorCriticPolicy):
        keywords["use_sde"] = data["use_sde"]
    if kind.__init__.__module__.startswith("swarm_gym."):  # Our policies' layouts are fixed.
        keywords = {name: value for name, value in keywords.items() if name not in _LAYOUT}
    arguments = [data["observation_space"], data["action_space"]]
    if any("lr_schedule" in inspect.signature(c.__init__).parameters for c in kind.__mro__):
        arguments.append(lambda _: 0.0)  # ARS has no learning rate.
    with torch.random.fork_rng(devices=[]):  # A training run may be drawing from it.
        network = kind(*arguments, **keywords).float()  # SB3's inputs are float32 in any case.
    network.load_state_dict({name.replace("_orig_mod.", ""): w for name, w in weights.items()})
    return network


def _or_checkpoint(learner: Learner) -> Learner | Policy:
    """A checkpoint of `swarm-gym train` records all that it was trained behind."""
    if learner.env is not None or not learner.data.get("swarm_gym_run"):
        return learner
    run = upgraded("checkpoint", learner.data["swarm_gym_run"])
    home, recipe = from_table(run["scenario"]), run["recipe"]
    if recipe["network"] == "attention":
        told = told_ranges(home, run["told_start"]) if recipe.get("tell_theta") else {}
        return _attention_actor(learner, home, Interface("state", recipe["action"], told=told))
    normaliser = normaliser_of(pickle.loads(run["normaliser"]), "its own")
    source = "its own" if normaliser else None
    kinds = recipe["observation"], recipe["action"]
    interface = Interface(*kinds, run["guide"], run["normalisation"], source)
    policy = Adapted(home, Model(learner.predictor, normaliser), interface)
    policy.made_for = home
    return policy


def policy_of(learner: Learner, scenario: Scenario, stated: Stated) -> Policy:
    """Through its own env's wrappers if it has an env, and otherwise as it shows or is stated."""
    if learner.env is None:
        policy = _of_saved_model(learner, scenario, stated)
    else:
        policy = _of_live_model(learner, stated)
    stated.check_against(policy)
    policy.made_for = policy.scenario
    return policy.on(scenario)


def _of_live_model(learner: Learner, stated: Stated) -> Policy:
    try:
        env = EnvCopy(pack(learner.env), None)
    except Exception as error:  # A wrapper may hold anything, and fail in any way.
        cause = str(error).rstrip(".")
        raise ValueError(f"its env's wrappers cannot be copied: {cause}. {_GIVE_WRAP}") from error
    home, settings = env.batch.scenario, env.batch.settings
    learner.check_action(settings.action)
    shaping = shaping_layers(env.env)
    misses_normaliser = learner.misses_normaliser(env.env)
    if not shaping and (misses_normaliser or stated.normaliser not in (None, "none")):
        return _of_saved_model(learner, home, stated)  # It was loaded into a bare env.
    if misses_normaliser:
        raise ValueError(f"it was trained behind a VecNormalize that its env lacks. {_GIVE_WRAP}")
    _check_stated_normaliser(stated.normaliser, learner.env)
    if len(shaping) > 1 or not all(map(is_normaliser, shaping)):
        return Wrapped(home, Model(learner.predictor), env, _apart_from_training)
    normaliser = normaliser_of(shaping[0], "its own") if shaping else None
    interface = Interface(
        settings.observation,
        settings.action,
        normaliser="its own" if normaliser else None,
        per_defender=any(is_a(layer, "ParallelEnv") for layer in layers(env.env)),
        told=env.batch.told,
    )
    return _in_batches(learner, home, interface, normaliser)


@contextmanager
def _apart_from_training(seed: int) -> Iterator[None]:
    """A live model's wrappers may draw from the global generators, which training needs."""
    pythons, numpys = random.getstate(), np.random.get_state()  # noqa: NPY002
    try:
        with torch.random.fork_rng(devices=[]):
            random.seed(seed)
            np.random.seed(seed % 2**32)  # noqa: NPY002
            torch.default_generator.manual_seed(seed % 2**32)
            yield
    finally:
        random.setstate(pythons)
        np.random.set_state(numpys)  # noqa: NPY002


def _check_stated_normaliser(stated: Any, env: Any) -> None:
    """A live model's own is played, so one that is stated can only be the same."""
    if stated is None or any(stated is layer for layer in layers(env)):
        return
    given = read_normaliser(stated)
    means = [layer.obs_rms.mean for layer in shaping_layers(env) if vars(layer).get("obs_rms")]
    if not (any(np.array_equal(given.mean, mean) for mean in means) if given else not means):
        raise ValueError("the normaliser that is stated is not that of its env. Leave it out.")


def _of_saved_model(learner: Learner, scenario: Scenario, stated: Stated) -> Policy:
    seen = without_theta(learner.spaces[0])[0]
    if marked("observation", seen) == "state":
        shown = {"horizon": round(float(seen.high[TIME]))}
        if _is_our_attention(learner):  # It plays other numbers of agents too.
            shown["defenders"] = defenders = learner.spaces[1].shape[0] // 3
            shown["attackers"] = attacker_count(seen.shape[0], defenders)
        scenario = scenario.replace(**shown)
    saved = SavedModel(learner, scenario, stated)
    return _in_batches(learner, scenario, saved.interface, saved.normaliser)


def _in_batches(
    learner: Learner, scenario: Scenario, interface: Interface, normaliser: Normaliser | None
) -> Policy:
    if _is_our_attention(learner) and not normaliser:
        reads_theta = getattr(learner.predictor, "policy", learner.predictor).tell_theta
        told = interface.told if reads_theta else {}
        return _attention_actor(learner, scenario, replace(interface, told=told))
    is_rescaled = not marked("action", learner.spaces[1])
    return Adapted(scenario, Model(learner.predictor, normaliser, is_rescaled), interface)


def _is_our_attention(learner: Learner) -> bool:
    """Not a subclass, and not under another `predict`: either may act in any other way."""
    model = learner.predictor
    policy = getattr(model, "policy", model)
    is_stock = model is policy or type(model).predict is BaseAlgorithm.predict
    is_patched = any(callable(v) and hasattr(type(policy), k) for k, v in vars(policy).items())
    is_hooked = any(part._forward_hooks or part._forward_pre_hooks for part in policy.modules())
    name = f"{type(policy).__module__}.{type(policy).__qualname__}"
    return name == _ATTENTION_POLICY and is_stock and not (is_patched or is_hooked)


def _attention_actor(learner: Learner, scenario: Scenario, interface: Interface) -> Policy:
    """Without its critic, it is blind to the critic's θ and plays any numbers of agents."""
    weights = getattr(learner.predictor, "policy", learner.predictor).state_dict()
    actor = {
        name.removeprefix(_ATTENTION_ACTOR): tensor.numpy()
        for name, tensor in weights.items()
        if name.startswith(_ATTENTION_ACTOR)
    }
    return NetworkPolicy(scenario, interface, actor, False, {}, interface.told, network="attention")
