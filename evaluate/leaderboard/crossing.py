"""When learning beats optimal control: `python -m evaluate.leaderboard.crossing [COUPLING ...]`.

It widens the start from the pincer to that of SwarmDefenseRandom-v0, and makes a plan and three
seeds of a policy for each spread and coupling. It resumes if it is stopped. With no coupling named,
it writes results/crossing.json, the figure and the docs' table.
"""

import json
import math
import sys
from itertools import product
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from evaluate.leaderboard.rows import RANDOM, SEEDS
from evaluate.places import FIGURES, LEADERBOARD_RESULTS, ROOT
from evaluate.tables.pages import rewrite_tables
from swarm_gym import Prior, Scenario, benchmark, load_plan, load_policy, load_scenario, ocp, rl

KEPT = ROOT / "runs" / "crossing"
SPREADS = 0.0, 0.25, 1.0
EPISODES = 2048
# `mpc` is slow, and slower under `weighted` coupling.
MPC_EPISODES = {"sampled": 512, "weighted": 256}
CHOOSING_EPISODES = 128
# Those of the shipped `apg`: Random's where agents are destroyed, and otherwise the flagship's.
RECIPES = {"sampled": "apg.toml", "weighted": "apg-flagship.toml"}
RIVALS = "plan", "mpc"
SHIPPED = {"policy": "apg", "plan": "robust"}
# Each line of the figure: its duel, its row there, its colour and its style.
LINES = {
    "plan": ("plan", 1, "#d55e00", "o--"),
    "policy, on the plan's θ": ("plan", 0, "#56b4e9", "o--"),
    "mpc": ("mpc", 1, "#009e73", "s-"),
    "policy, on mpc's θ": ("mpc", 0, "#0072b2", "s-"),
}


def at_spread(spread: float, coupling: str) -> Scenario:
    """Each start parameter's range shrinks toward the pincer, to this share of its width."""
    full = load_scenario(RANDOM).replace(coupling=coupling)
    if spread == 1:
        return full
    prior = {}
    spread = max(spread, 1e-9)  # still drawn, so every spread meets the same hidden θ and luck
    for name in full.prior.keys() - load_scenario().prior.keys():
        law = full.prior[name]
        below = law.nominal - law.low
        above = law.high - law.nominal
        if name.startswith("azimuth"):
            below = above = math.pi
        prior[name] = Prior(law.nominal, law.nominal - spread * below, law.nominal + spread * above)
    return full.replace(prior=prior)


def best_on_validation(candidates: list[Any], scenario: Scenario, episodes: int) -> Any:
    thetas = benchmark.theta_set(scenario, "validation", episodes)
    return min(candidates, key=lambda each: benchmark.episode_costs(each, scenario, thetas).mean())


def best_plan(scenario: Scenario, folder: Path) -> Any:
    """The default solve, or a long search from the cage if that is better on the validation θ."""
    long_search: dict[str, Any] = {
        "initial": benchmark.record_episode("cage", scenario).controls,
        "search_steps": load_plan("robust", RANDOM).solver["search_steps"],
    }
    plans = [
        ocp.solve_swarm(scenario, checkpoint=folder / f"{name}.npz", resume=True, **settings)
        for name, settings in {"default": {}, "long": long_search}.items()
    ]
    return best_on_validation(plans, scenario, EPISODES)


def controller(name: str, scenario: Scenario, spread: float, folder: Path) -> Any:
    """Random's own are shipped. The others are made here."""
    if scenario == load_scenario(RANDOM):
        return benchmark.published(SHIPPED.get(name, name), RANDOM)
    if name == "policy":
        recipe = ROOT / "train" / RECIPES[scenario.coupling]
        out = folder / "policy"
        return benchmark.Seeds([rl.train(scenario, recipe, s, out, resume=True) for s in SEEDS])
    if name == "mpc" and spread == 0:  # The start is known, so its first plan can be the one plan.
        from_the_plan = load_policy("mpc", scenario, plan=best_plan(scenario, folder))
        return best_on_validation(["mpc", from_the_plan], scenario, CHOOSING_EPISODES)
    return best_plan(scenario, folder) if name == "plan" else name


def duel(coupling: str, spread: float, rival: str) -> Any:
    """The results of the rival and the policy on the same θ. They are kept, so as to resume."""
    folder = KEPT / f"{coupling}-{spread:g}"
    kept = folder / f"{rival}.json"
    if not kept.exists():
        scenario = at_spread(spread, coupling)
        pair = {name: controller(name, scenario, spread, folder) for name in ("policy", rival)}
        episodes = EPISODES if rival == "plan" else MPC_EPISODES[coupling]
        results = benchmark.compare(pair, scenario, episodes, baseline="policy")
        print(f"{coupling}, {spread:g}:", *benchmark.ranking_table(results)[1:], flush=True)
        folder.mkdir(parents=True, exist_ok=True)
        draft = kept.with_suffix(".draft")  # A file that is cut short must not count as done.
        draft.write_text(json.dumps(benchmark.without_episodes(results), allow_nan=False))
        draft.replace(kept)
    return json.loads(kept.read_text())


def draw(points: list[dict[str, Any]], path: Path) -> None:
    """A panel for each coupling. Its lines of one style met the same θ."""
    figure = Figure(figsize=(8, 3.8), layout="constrained")
    for axes, coupling in zip(figure.subplots(1, 2, sharey=True), RECIPES, strict=True):
        panel = [point for point in points if point["coupling"] == coupling]
        for index, (name, (rival, row, colour, style)) in enumerate(LINES.items()):
            scores = [point["duels"][rival]["results"][row] for point in panel]
            mean, low, high = ([s[f"cost{end}"] for s in scores] for end in ("", "_low", "_high"))
            # The lines stand a little apart, so that their intervals do not hide each other.
            x = [place + 0.04 * (index - 1.5) for place in range(len(panel))]
            axes.plot(x, mean, style, color=colour, markersize=4, label=name)
            axes.vlines(x, low, high, color=colour)
        axes.set_xticks(range(len(panel)), ["0\nthe pincer", f"{SPREADS[1]:g}", "1\nrandom"])
        axes.set(yscale="log", xlabel="spread of the start", title=f"{coupling} coupling")
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(alpha=0.25)
    figure.supylabel("J, with its 95% interval", fontsize="medium")
    figure.legend(
        *axes.get_legend_handles_labels(),
        loc="outside upper center",
        ncols=len(LINES),
        frameon=False,
    )
    figure.savefig(path, dpi=110)


def main(couplings: list[str]) -> None:
    if not set(couplings) <= set(RECIPES):
        sys.exit(f"Choose from: {', '.join(RECIPES)}")
    points = [
        {
            "coupling": coupling,
            "spread": spread,
            "duels": {rival: duel(coupling, spread, rival) for rival in RIVALS},
        }
        for coupling, spread in product(couplings or RECIPES, SPREADS)
    ]
    if not couplings:
        (LEADERBOARD_RESULTS / "crossing.json").write_text(json.dumps(points, indent=1) + "\n")
        draw(points, FIGURES / "crossing.png")
        rewrite_tables()


if __name__ == "__main__":
    main(sys.argv[1:])
