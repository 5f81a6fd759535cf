"""The only place that knows older formats. What is read passes through `upgraded`."""

from collections.abc import Callable, Collection, Mapping
from typing import Any

from swarm_gym._version import __version__
from swarm_gym.common.checks import whole

Table = dict[str, Any]

_PPO_KEYS = (
    *("steps", "reward", "envs", "group", "focus", "learning_rate", "batch_size", "epochs"),
    *("gamma", "gae_lambda", "log_std", "optimizer", "focus_floor", "focus_power"),
)


def upgraded(kind: str, content: Mapping[str, Any], arrays: Collection[str] = ()) -> Table:
    """A file's content as this release would have written it. `arrays` are an archive's names."""
    found = whole("format", content.get("format", 1))
    version, upgrade = _KINDS[kind]
    if found > version:
        raise ValueError(
            f"format {found} is not one that swarm-gym {__version__} reads "
            f"(up to {version}). If a later release wrote the file, upgrade."
        )
    try:
        return upgrade({**content, "format": found}, arrays) | {"format": version}
    except (TypeError, AttributeError) as error:
        raise ValueError(f"a field is of the wrong type: {error}.") from error


def _scenario(content: Table, _: Collection[str]) -> Table:
    """Up to format 3, the prior overrode a constant, and a model could take its name."""
    if content["format"] > 3:
        return content
    model, constants, own = content.get("model"), content.get("constants"), {}
    if isinstance(model, Mapping):  # With a list for its prior, a model is taken as it was stored.
        given = model.get("prior", {})
        own = dict(given)
        content["model"] = {**model, "prior": given if isinstance(given, list) else [*own.items()]}
    if isinstance(constants, Mapping):
        hidden = set(content.get("prior", ())) - set(own)
        content["constants"] = {key: value for key, value in constants.items() if key not in hidden}
    return content


def _recipe(flat: Table, _: Collection[str]) -> Table:
    """Format 1 had the keys of all three methods in one table, and did not name the method."""
    if flat["format"] > 1 or flat.keys() & {"method", "ppo"}:
        return flat
    if not flat.get("gradient_steps"):
        unused = "gradient_steps", "gradient_batch", "gradient_rate", "backward_softening"
        return {key: value for key, value in flat.items() if key not in unused}
    implied: Table = {"algorithm": "ppo"}
    if flat.get("network") == "attention":
        method = "backpropagation"
        implied |= {"network": "attention", "observation": "state", "guide": "", "steering": True}
    else:
        method = "guided"
        implied |= {"network": "team", "observation": "features", "action": "waypoint"}
        implied |= {"tell_theta": False, "backward_softening": 0}
    # A key that contradicts its method stays, and is then refused by name.
    kept = {key: value for key, value in flat.items() if (key, value) not in implied.items()}
    ppo = {"steps": 1_000_000} | {key: kept.pop(key) for key in _PPO_KEYS if key in kept}
    return kept | {"method": method, "ppo": ppo}


def _checkpoint(record: Table, _: Collection[str]) -> Table:
    """Networks were once never told the parameters of the start."""
    return {"whole_recipe": record["recipe"], "told_start": False} | record


def _plan(header: Table, _: Collection[str]) -> Table:
    solver = header["solver"]
    added = {"raced": 0, "race_scores": [], "warm_up_iterations": 0, "stage_costs": {}}
    if "core_seconds" not in solver:  # Only the wall time was kept.
        added["core_seconds"] = solver["seconds"] * solver["threads"]
    solver = added | solver
    if solver.pop("weighted_twin", False):  # Its figures were for `weighted` coupling.
        status = "stalled" if header["status"] in ("converged", "acceptable") else header["status"]
        header |= {"cost": None, "status": status}  # With no cost, it is scored as it is loaded.
    return header | {"solver": solver}


def _policy(header: Table, arrays: Collection[str]) -> Table:
    by_layer = {"sense.weight": "attention", "own.weight": "team"}
    network = next((kind for layer, kind in by_layer.items() if layer in arrays), "mlp")
    return {"network": network, "told_theta": False, "told": None} | header


def _results(results: Table, _: Collection[str]) -> Table:
    return (
        {"notes": [], "interval_version": 1}
        | results
        | {"results": [_score(row, results["episodes"]) for row in results["results"]]}
    )


def _score(row: Table, episodes: int) -> Table:
    made = row["provenance"]
    added: Table = {"digest": None, "played": None, "told_theta": False, "episodes": episodes}
    # The tail had no interval. Its mean lies between J and twenty times J.
    tail = row["worst_5_percent"]
    added["worst_5_percent_low"] = min(row["cost_low"], tail)
    added["worst_5_percent_high"] = min(20 * row["cost_high"], 1 + tail * (tail > 1))
    if "kind" not in row:
        added["kind"] = _kind_of(row["name"], made)
    if "interface" not in row:
        # Only a user's own model could have had spaces that the file does not tell.
        unsure = added.get("kind") in ("custom controller", "learned policy")
        recipe = made.get("recipe", {})
        normalised = recipe.get("guide") or recipe.get("network") == "mlp"
        added["interface"] = {
            "observation": recipe.get("observation", "unrecorded" if unsure else "state"),
            "action": recipe.get("action", "unrecorded" if unsure else "acceleration"),
            "guided": bool(recipe.get("guide")),
            "normaliser": "its own" if normalised else None,
        }
    if "loss" not in row:  # Control was free, so J was the chance of losing the HVU.
        added |= {f"loss{end}": row[f"cost{end}"] for end in ("", "_low", "_high")}
    return row | {key: value for key, value in added.items() if key not in row}


def _kind_of(name: str, made: Table) -> str:
    if "status" in made or "read_as" in made:
        return "open-loop plan"
    if "recipe" in made or name.endswith(".zip"):
        return "learned policy"
    if name in ("mpc", "replan"):
        return "solves as it plays"
    return "scripted rule" if name in ("hold", "cage", "interceptor") else "custom controller"


def _with_notes(content: Table, _: Collection[str]) -> Table:
    return {"notes": []} | content


_KINDS: dict[str, tuple[int, Callable[[Table, Collection[str]], Table]]] = {
    "scenario": (4, _scenario),
    "recipe": (2, _recipe),
    "run": (1, lambda content, _: content),
    "plan": (1, _plan),
    "policy": (1, _policy),
    "checkpoint": (1, _checkpoint),
    "results": (2, _results),
    "sweep": (1, _with_notes),
    "sensitivity": (1, _with_notes),
}
FORMATS = {kind: version for kind, (version, _) in _KINDS.items()}
"""The version that each kind of file is written in."""
