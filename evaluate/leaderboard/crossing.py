"""When learning beats optimal control: `python -m evaluate.leaderboard.crossing [COUPLING ...]`.

It widens the start from the pincer to that of SwarmDefenseRandom-v0, and makes a plan and a policy
for each spread and coupling. It resumes if it is stopped. Once every point is scored, it writes
results/crossing.json, the figure and the docs' table.
"""

import json
import math
import sys
import warnings
from itertools import product
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from evaluate.places import FIGURES, LEADERBOARD_RESULTS, ROOT
from evaluate.tables.pages import rewrite_tables
from swarm_gym import Prior, Scenario, benchmark, load_plan, load_scenario, ocp, rl

RANDOM = "SwarmDefenseRandom-v0"
KEPT = ROOT / "runs" / "crossing"
SPREADS = 0.0, 0.25, 1.0
EPISODES = 2048
# By coupling. The controllers that solve as they play take seconds for an episode.
ONLINE_EPISODES = {"sampled": 256, "weighted": 128}
ONLINE = "replan", "mpc"
COLOURS = {"plan": "#d55e00", "replan": "#e69f00", "mpc": "#009e73", "policy": "#0072b2"}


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


def controllers_for(scenario: Scenario, folder: Path) -> dict[str, Any]:
    """Each is made as Random's own was, and those serve for Random itself."""
    if scenario == load_scenario(RANDOM):
        online = {name: benchmark.published(name, RANDOM) for name in ONLINE}
        return {"policy": "apg", "plan": "robust", **online}
    plan = ocp.solve_swarm(
        scenario,
        initial=benchmark.record_episode("cage", scenario).controls,
        search_steps=load_plan("robust", RANDOM).solver["search_steps"],
        checkpoint=folder / "plan.npz",
        resume=True,
    )
    policy = rl.train(scenario, ROOT / "train" / "apg.toml", 0, folder / "policy", resume=True)
    return {"policy": policy, "plan": plan, **{name: name for name in ONLINE}}


def score(coupling: str, spread: float) -> dict[str, Any]:
    """Each rival meets the policy on the same θ."""
    scenario = at_spread(spread, coupling)
    controllers = controllers_for(scenario, KEPT / f"{coupling}-{spread:g}")
    point: dict[str, Any] = {"coupling": coupling, "spread": spread}
    for rival in ("plan", *ONLINE):
        pair = {name: controllers[name] for name in ("policy", rival)}
        episodes = ONLINE_EPISODES[coupling] if rival in ONLINE else EPISODES
        results = benchmark.compare(pair, scenario, episodes, baseline="policy")
        point[rival] = benchmark.without_episodes(results)
        print(f"{coupling}, {spread:g}:", *benchmark.ranking_table(results)[1:], flush=True)
    return point


def draw(points: list[dict[str, Any]], path: Path) -> None:
    """A panel for each coupling. The policy is drawn on the θ of the plan."""
    figure = Figure(figsize=(8, 3.8), layout="constrained")
    for axes, coupling in zip(figure.subplots(1, 2, sharey=True), ONLINE_EPISODES, strict=True):
        panel = [point for point in points if point["coupling"] == coupling]
        for index, (name, colour) in enumerate(COLOURS.items()):
            rival, row = ("plan", 0) if name == "policy" else (name, 1)
            rows = [point[rival]["results"][row] for point in panel]
            mean, low, high = ([r[f"cost{end}"] for r in rows] for end in ("", "_low", "_high"))
            # The lines stand a little apart, so that their intervals do not hide each other.
            x = [place + 0.04 * (index - 1.5) for place in range(len(panel))]
            axes.plot(x, mean, "o-", color=colour, markersize=4, label=name)
            axes.vlines(x, low, high, color=colour)
        axes.set_xticks(range(len(panel)), ["0\nthe pincer", f"{SPREADS[1]:g}", "1\nfully random"])
        axes.set(yscale="log", xlabel="spread of the start", title=f"{coupling} coupling")
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(alpha=0.25)
    figure.supylabel("J, with its 95% interval", fontsize="medium")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=4)
    figure.savefig(path, dpi=110)


def main(couplings: list[str]) -> None:
    if not set(couplings) <= set(ONLINE_EPISODES):
        sys.exit(f"Choose from: {', '.join(ONLINE_EPISODES)}")
    warnings.filterwarnings("ignore", ".*episodes are too few")  # The table marks those intervals.
    files = {
        (coupling, spread): KEPT / f"{coupling}-{spread:g}.json"
        for coupling, spread in product(ONLINE_EPISODES, SPREADS)
    }
    KEPT.mkdir(parents=True, exist_ok=True)
    for (coupling, spread), file in files.items():
        if coupling in (couplings or ONLINE_EPISODES) and not file.exists():
            file.write_text(json.dumps(score(coupling, spread), allow_nan=False))
    if all(file.exists() for file in files.values()):
        points = [json.loads(file.read_text()) for file in files.values()]
        (LEADERBOARD_RESULTS / "crossing.json").write_text(json.dumps(points, indent=1) + "\n")
        draw(points, FIGURES / "crossing.png")
        rewrite_tables()


if __name__ == "__main__":
    main(sys.argv[1:])
