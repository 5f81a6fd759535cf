"""When does learning beat optimal control?

Run `python -m evaluate.leaderboard.crossing [CONTROLLER ...]`.
It scores each controller as the start goes from the pincer to that of SwarmDefenseRandom-v0, and
draws the figure. Each score is kept in results/crossing.json as soon as it is made, and is made
again only with --redo, or for another number of episodes or other learned weights.
"""

import hashlib
import json
import math
import warnings
from collections.abc import Iterator
from concurrent.futures import Executor
from itertools import pairwise, product
from pathlib import Path
from typing import Annotated, Any

import typer
from matplotlib.figure import Figure
from typer import Argument, Option

from evaluate.places import FIGURES, LEADERBOARD_RESULTS, ROOT
from swarm_gym import Prior, Scenario, benchmark, load_plan, load_policy, load_scenario, ocp
from swarm_gym.jobs import make_executor

RANDOM = "SwarmDefenseRandom-v0"
SHIPPED = ROOT / "swarm_gym" / "policies" / "shipped" / RANDOM
SPREADS = 0.0, 0.0625, 0.25, 0.5625, 1.0  # evenly spaced on the figure's square-root axis
COLOURS = {"plan": "#d55e00", "replan": "#e69f00", "mpc": "#009e73", "learned": "#0072b2"}
# These play fewer θ, at every other spread. The learned policy plays those too, as their match.
SLOW = ("replan", "mpc")
MATCH = "learned on their θ"
# By coupling, controller and spread.
Scores = dict[str, dict[str, dict[str, Any]]]


def at_spread(spread: float, coupling: str) -> Scenario:
    """Each start parameter's range shrinks toward the pincer, to this share of its width."""
    full = load_scenario(RANDOM).replace(coupling=coupling)
    prior = {}
    if spread == 1:
        return full
    spread = max(spread, 1e-9)  # still drawn, so every spread meets the same hidden θ and luck
    for name in full.prior.keys() - load_scenario().prior.keys():
        law = full.prior[name]
        below, above = law.nominal - law.low, law.high - law.nominal
        if name.startswith("azimuth"):
            below = above = math.pi
        prior[name] = Prior(law.nominal, law.nominal - spread * below, law.nominal + spread * above)
    return full.replace(prior=prior)


def plan_for(spread: float, coupling: str, steps: int) -> ocp.Plan:
    """With the budget of the shipped robust plan."""
    shipped = load_plan("robust", RANDOM)
    steps = steps or shipped.solver["search_steps"]
    if (spread, coupling, steps) == (1, "sampled", shipped.solver["search_steps"]):
        return shipped
    return ocp.solve_swarm(
        at_spread(spread, coupling),
        search_steps=steps,
        max_iterations=shipped.solver["max_iterations"],
        checkpoint=ROOT / "runs" / "crossing" / f"plan-{coupling}-{spread:g}-{steps}.npz",
        resume=True,
    )


def best_learned() -> Path | None:
    """Of the policies shipped for the environment, the best on its validation θ."""
    files = [path for name in ("ppo", "apg") if (path := SHIPPED / f"{name}.npz").exists()]
    thetas = benchmark.theta_set(RANDOM, "validation", 1024)
    return min(files, key=lambda f: benchmark.episode_costs(f, RANDOM, thetas).mean(), default=None)


def score(source: Any, scenario: Scenario, episodes: int, executor: Executor | None) -> Any:
    policy = source if isinstance(source, ocp.Plan) else load_policy(source, scenario)
    results = benchmark.compare(
        {"it": policy}, scenario, episodes, baseline="it", executor=executor
    )
    (row,) = results["results"]
    kept = "cost", "cost_low", "cost_high", "core_seconds_per_episode"
    return {key: value for key, value in row.items() if key in kept}


def crossings(learned: dict[str, Any], rival: dict[str, Any]) -> Iterator[tuple[float, float]]:
    """Each spread and J at which the two lines meet, as they are drawn."""
    points = [
        (math.sqrt(float(key)), math.log(learned[key]["cost"]), math.log(rival[key]["cost"]))
        for key in sorted(learned.keys() & rival.keys(), key=float)
    ]
    for (x0, cost0, other0), (x1, cost1, other1) in pairwise(points):
        if (cost0 < other0) != (cost1 < other1):
            share = (cost0 - other0) / (cost0 - other0 - cost1 + other1)
            yield (x0 + share * (x1 - x0)) ** 2, math.exp(cost0 + share * (cost1 - cost0))


def all_crossings(scores: dict[str, dict[str, Any]]) -> list[tuple[str, float, float]]:
    """Each rival is set against the learned policy on that rival's own θ."""
    return [
        (name, *met)
        for name in ("plan", *SLOW)
        for met in crossings(
            scores.get(MATCH if name in SLOW else "learned", {}), scores.get(name, {})
        )
    ]


def along_the_axis(by_spread: dict[str, Any]) -> tuple[list[float], list[Any]]:
    keys = sorted(by_spread, key=float)
    return [math.sqrt(float(key)) for key in keys], [by_spread[key] for key in keys]


def draw_panel(axes: Any, scores: dict[str, dict[str, Any]]) -> None:
    for name in filter(scores.get, COLOURS):
        x, rows = along_the_axis(scores[name])
        mean, low, high = ([row[f"cost{end}"] for row in rows] for end in ("", "_low", "_high"))
        shown = {"plan": "plan for that spread", "learned": f"learned: {rows[0].get('policy')}"}
        counts = "/".join(dict.fromkeys(f"{row['episodes']:,}" for row in rows))
        label = f"{shown.get(name, name)} ({counts} θ)"
        axes.plot(x, mean, "o-", color=COLOURS[name], markersize=4, label=label)
        axes.fill_between(x, low, high, color=COLOURS[name], alpha=0.2, linewidth=0)
    if matched := scores.get(MATCH):
        x, rows = along_the_axis(matched)
        mean = [row["cost"] for row in rows]
        label = f"learned, on the same {rows[0]['episodes']} θ"
        axes.plot(x, mean, ".--", color=COLOURS["learned"], linewidth=1, label=label)
    found = all_crossings(scores)
    for name, spread, cost in found:
        axes.plot(math.sqrt(spread), cost, "o", color="black", fillstyle="none", markersize=11)
        axes.plot(
            [], [], "o", color="black", fillstyle="none", label=f"crosses {name} at {spread:.2g}"
        )
    if "learned" in scores and not found:
        axes.plot([], [], " ", label="the learned line crosses no other")
    ticks = ["0\npincer", *(f"{spread:.2g}" for spread in SPREADS[1:-1]), "1\nfully random"]
    axes.set_xticks([math.sqrt(spread) for spread in SPREADS], ticks)
    axes.set(yscale="log", xlabel="spread of the start, as a share of its full range")
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.25)
    axes.legend(
        frameon=False, fontsize="small", ncols=2, loc="upper center", bbox_to_anchor=(0.5, -0.24)
    )


def draw(scores: Scores, path: Path) -> None:
    figure = Figure(figsize=(1 + 5.5 * len(scores), 5), layout="constrained")
    panels = figure.subplots(1, len(scores), sharey=True, squeeze=False)[0]
    for axes, (coupling, own) in zip(panels, scores.items(), strict=True):
        draw_panel(axes, own)
        axes.set_title(f"{coupling} coupling")
    panels[0].set_ylabel("J, with its 95% interval")
    figure.savefig(path, dpi=110)


def main(
    names: Annotated[list[str] | None, Argument(help="plan, replan, mpc or learned.")] = None,
    learned: Annotated[Path | None, Option(help="A policy, in place of the shipped best.")] = None,
    coupling: Annotated[str, Option(help="sampled, or weighted for a second panel.")] = "sampled",
    episodes: Annotated[int, Option(help="Test θ for the plan and the learned policy.")] = 2048,
    slow_episodes: Annotated[int, Option(help="Test θ for replan and mpc.")] = 64,
    search_steps: Annotated[int, Option(help="For each plan; 0 is the shipped plan's.")] = 0,
    redo: Annotated[bool, Option(help="Score again what is already kept.")] = False,
    results: Path = LEADERBOARD_RESULTS / "crossing.json",
    figure: Path = FIGURES / "crossing.png",
    workers: Annotated[int, Option(help="Local worker processes.")] = 1,
) -> None:
    if not set(names or ()) <= set(COLOURS) or coupling not in ("sampled", "weighted"):
        raise typer.BadParameter(f"Choose from {', '.join(COLOURS)}, under sampled or weighted.")
    # The learned policy plays spreads that it was not trained for, by design.
    warnings.filterwarnings("ignore", ".*(was not made for this scenario|'weighted' twin)")
    made_with: dict[str, Any] = {name: {} for name in names or COLOURS}
    if "plan" in made_with:
        made_with["plan"] = {"search_steps": search_steps or "as shipped"}
    if "learned" in made_with:
        if not (learned := learned or best_learned()):
            raise typer.BadParameter(f"{RANDOM} ships no learned policy. Give --learned a file.")
        digest = hashlib.sha256(learned.read_bytes()).hexdigest()
        made_with["learned"] = made_with[MATCH] = {"policy": learned.stem, "sha256": digest}
    scores: Scores = json.loads(results.read_text()) if results.exists() else {}
    with make_executor(workers) as executor:
        for name, spread in product(made_with, SPREADS):
            few = name in (*SLOW, MATCH)
            if few and spread not in SPREADS[::2]:
                continue
            kept = scores.setdefault(coupling, {}).setdefault(name, {})
            key = f"{spread:g}"
            settings = made_with[name] | {"episodes": slow_episodes if few else episodes}
            if not redo and settings.items() <= kept.get(key, {}).items():
                continue
            source = name if name in SLOW else learned
            controller = plan_for(spread, coupling, search_steps) if name == "plan" else source
            scenario = at_spread(spread, coupling)
            kept[key] = settings | score(controller, scenario, settings["episodes"], executor)
            draft = results.with_suffix(".tmp")
            draft.write_text(json.dumps(scores, indent=1, allow_nan=False) + "\n")
            draft.replace(results)
            print(f"{name} at {key}: J = {kept[key]['cost']:.3g}", flush=True)
    draw(scores, figure)


if __name__ == "__main__":
    typer.run(main)
