"""A Stable-Baselines3 model as a policy. Loading a saved one runs pickle: trust the file."""

import copy
import inspect
import io
import pickle
import zipfile
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import cloudpickle
import numpy as np
import torch
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.policies import ActorCriticPolicy, BasePolicy
from stable_baselines3.common.save_util import load_from_zip_file

from swarm_gym.common.checks import Array
from swarm_gym.envs.telling import Ranges, told_ranges, without_theta
from swarm_gym.policies.external.adapted import Adapted, Stated
from swarm_gym.policies.external.agents import Model
from swarm_gym.policies.external.env_copies import is_a, is_normaliser, layers, pack, shaping_layers
from swarm_gym.policies.external.normaliser import Normaliser, normaliser_of, read_normaliser
from swarm_gym.policies.external.saved_model import Learner, SavedModel, marked
from swarm_gym.policies.external.wrapped import Table, Wrapped
from swarm_gym.policies.interface import Interface
from swarm_gym.policies.learned.network_policy import NetworkPolicy
from swarm_gym.policies.policy import Policy
from swarm_gym.scenario import Scenario
from swarm_gym.scenario.reader import from_table
from swarm_gym.sim.state import TIME, attacker_count
from swarm_gym.storage.files import blaming, read_bytes, refusing_damage

DAMAGED = "cut off, damaged, or not saved by SB3."
_ATTENTION_ACTOR = "mlp_extractor.actor."
_ATTENTION_POLICY = "swarm_gym.rl.attention_policy.AttentionPolicy"
_GIVE_WRAP = (
    "Give as_policy(model, scenario, wrap=...) a function that wraps our env in the same way."
)


def copy_of(model: BaseAlgorithm | BasePolicy, path: Path | None = None) -> Learner:
    """It neither disturbs the model's training nor follows it."""
    if isinstance(model, BasePolicy):
        spaces = {"observation_space": model.observation_space, "action_space": model.action_space}
        return Learner(spaces, _copied(model).cpu().float(), path)
    shell = copy.copy(model)
    vars(shell).update(dict.fromkeys(set(model._excluded_save_params()) & vars(model).keys()))
    shell.device = torch.device("cpu")
    shell.policy = getattr(model.policy, "_orig_mod", model.policy)  # `torch.compile` adds this.
    shell = _copied(shell)
    shell.policy.cpu().float()
    return Learner(vars(model), shell, env=model.env)


def _copied(thing: Any) -> Any:
    """Unlike deepcopy, pickle takes the tensors that the last forward pass left in a network."""
    try:
        return pickle.loads(cloudpickle.dumps(thing))
    except (pickle.PicklingError, TypeError) as error:
        raise ValueError(
            f"it cannot be copied: {error}. Give its policy, with wrap= or normaliser=."
        ) from error


def read_saved(path: Path) -> Learner:
    saved = io.BytesIO(read_bytes(path))
    with blaming(path):
        with refusing_damage(DAMAGED):
            archive = zipfile.ZipFile(saved)
            if archive.testzip():  # SB3 passes over some damage, and calls other a missing part.
                raise ValueError("A checksum is wrong.")
        if "data" in archive.namelist():
            with refusing_damage(DAMAGED):
                loaded: Any = load_from_zip_file(path, device="cpu")
                data, parameters, _ = loaded
                # SBX pickles its whole policy, and saves no tensors.
                policy = data["policy"] if "policy" in data else _built(data, parameters["policy"])
            return Learner(data, policy, path)
        with refusing_damage(DAMAGED):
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
    if any(base.__module__.startswith("swarm_gym.") for base in kind.__mro__):
        for ignored in ("net_arch", "activation_fn"):  # Our policies' layouts are fixed.
            keywords.pop(ignored, None)
    arguments = [data["observation_space"], data["action_space"]]
    if any("lr_schedule" in inspect.signature(c.__init__).parameters for c in kind.__mro__):
        arguments.append(lambda _: 0.0)  # ARS has no learning rate.
    with torch.random.fork_rng(devices=[]):  # A training run may be drawing from it.
        network = kind(*arguments, **keywords).float()  # SB3's inputs are float32 in any case.
    network.load_state_dict({name.replace("_orig_mod.", ""): w for name, w in weights.items()})
    return network


def policy_of(learner: Learner, scenario: Scenario, stated: Stated) -> Policy:
    """Through its own env's wrappers if it has an env, and otherwise as it shows or is stated."""
    if learner.env is not None:
        policy = _of_live_model(learner, stated)
    elif run := learner.run:
        policy = _of_checkpoint(learner, run, stated)
    else:
        policy = _of_saved_model(learner, scenario, stated)
    if stated.told_theta and not policy.told_theta:
        raise ValueError("A model cannot be told θ unless it was trained with tell_theta.")
    return policy.on(scenario)


def _of_checkpoint(learner: Learner, run: Mapping[str, Any], stated: Stated) -> Policy:
    home, recipe = from_table(run["scenario"]), run["recipe"]
    policy: Policy
    if recipe["network"] == "attention":
        told = told_ranges(home, run["told_start"]) if recipe.get("tell_theta") else {}
        policy = _attention_actor(learner, home, Interface("state", recipe["action"]), told)
    else:
        normaliser = normaliser_of(pickle.loads(run["normaliser"]), "its own")
        source = "its own" if normaliser else None
        kinds = recipe["observation"], recipe["action"]
        interface = Interface(*kinds, run["guide"], run["normalisation"], source)
        policy = Adapted(home, Model(learner.predictor, normaliser), interface)
    stated.check_against(policy.interface)
    policy.made_for = home
    return policy


def _of_live_model(learner: Learner, stated: Stated) -> Policy:
    try:
        packed = pack(learner.env)
        table = Table(packed, None, None)
    except (pickle.PicklingError, TypeError, RuntimeError) as error:
        raise ValueError(f"its env's wrappers cannot be copied: {error}. {_GIVE_WRAP}") from error
    home = table.batches[0].scenario if table.batches else None
    if home is None or table.rows not in (len(table.seats), len(table.seats) * home.defenders):
        raise ValueError(f"its env does not hold one env of ours for each row. {_GIVE_WRAP}")
    settings = table.batches[0].settings
    if marked("action", *learner.spaces) not in (None, settings.action):
        raise ValueError(f"it was not trained on its env's action, {settings.action!r}.")
    stack = list(layers(table.env))
    own = [layer for layer in stack if vars(layer).get("obs_rms") is not None]
    shaping = shaping_layers(table.env)
    has_lost_one = learner.data["_last_original_obs"] is not None and not (
        "buffer_size" in learner.data or any(is_a(layer, "VecNormalize") for layer in stack)
    )
    if not shaping and (has_lost_one or stated.normaliser not in (None, "none")):
        return _of_saved_model(learner, home, stated)  # It was loaded into a bare env.
    if has_lost_one:
        raise ValueError(f"it was trained behind a VecNormalize that its env lacks. {_GIVE_WRAP}")
    _check_stated_normaliser(stated.normaliser, learner.env, own)
    policy: Policy
    if len(shaping) > 1 or not all(map(is_normaliser, shaping)):
        policy = Wrapped(home, Model(learner.predictor), packed, None, table)
    else:
        normaliser = normaliser_of(shaping[0], "its own") if shaping else None
        interface = Interface(
            settings.observation,
            settings.action,
            normaliser="its own" if normaliser else None,
            per_defender=any(is_a(layer, "ParallelEnv") for layer in stack),
        )
        policy = _in_batches(learner, home, interface, normaliser, table.batches[0].told)
    policy.made_for = home
    stated.check_against(policy.interface, "observation", "action")
    return policy


def _check_stated_normaliser(stated: Any, env: Any, own: list[Any]) -> None:
    """A live model's own is played, so one that is stated can only be the same."""
    if stated is None or any(stated is layer for layer in layers(env)):
        return
    given = read_normaliser(stated)
    means = [layer.obs_rms.mean for layer in own if vars(layer).get("norm_obs", True)]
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
    policy = _in_batches(learner, scenario, *saved.interface(), saved.told)
    policy.made_for = scenario
    return policy


def _in_batches(
    learner: Learner,
    scenario: Scenario,
    interface: Interface,
    normaliser: Normaliser | None,
    told: Ranges,
) -> Policy:
    if _is_our_attention(learner) and not normaliser:
        reads_theta = getattr(learner.predictor, "policy", learner.predictor).tell_theta
        return _attention_actor(learner, scenario, interface, told if reads_theta else {})
    space = learner.spaces[1]
    rescale = None if marked("action", space) else partial(_to_unit_box, space.low, space.high)
    return Adapted(scenario, Model(learner.predictor, normaliser, rescale), interface, told)


def _to_unit_box(low: Array, high: Array, actions: Array) -> Array:
    return (2 * actions - high - low) / (high - low)


def _is_our_attention(learner: Learner) -> bool:
    """Not a subclass, and not under another `predict`: either may act in any other way."""
    model = learner.predictor
    policy = getattr(model, "policy", model)
    is_stock = model is policy or type(model).predict is BaseAlgorithm.predict
    is_patched = any(callable(v) and hasattr(type(policy), k) for k, v in vars(policy).items())
    is_hooked = any(part._forward_hooks or part._forward_pre_hooks for part in policy.modules())
    name = f"{type(policy).__module__}.{type(policy).__qualname__}"
    return name == _ATTENTION_POLICY and is_stock and not (is_patched or is_hooked)


def _attention_actor(
    learner: Learner, scenario: Scenario, interface: Interface, told: Ranges
) -> Policy:
    """Without its critic, it is blind to the critic's θ and plays any numbers of agents."""
    weights = getattr(learner.predictor, "policy", learner.predictor).state_dict()
    actor = {
        name.removeprefix(_ATTENTION_ACTOR): tensor.numpy()
        for name, tensor in weights.items()
        if name.startswith(_ATTENTION_ACTOR)
    }
    return NetworkPolicy(scenario, interface, actor, False, {}, told, network="attention")
