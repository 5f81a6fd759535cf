"""Rewrite the tables of the README and docs from the results: `python evaluate/doc_tables.py`.

A table stands between `<!-- table: NAME -->` and `<!-- end -->`.
"""

import json
import re
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from swarm_gym import ENV_IDS
from swarm_gym.benchmark import Results, load_results, ranking_table, stress_table

FLAGSHIP = "SwarmDefense-v0"
ROOT = Path(__file__).parents[1]
RESULTS = ROOT / "evaluate" / "results"
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# A nominal plan "fails" under a parameter if its mean cost over that range is above this.
FAILING_COST = 0.01


def markdown(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    def line(cells: Sequence[Any]) -> str:
        texts = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells)
        return "| " + " | ".join(text.replace("|", r"\|") for text in texts) + " |"

    return "\n".join(map(line, [header, ["---"] * len(header), *rows]))


def with_interval(row: Any, key: str, style: str = ".3g") -> str:
    return "{:{s}} [{:{s}}, {:{s}}]".format(
        row[key], row[f"{key}_low"], row[f"{key}_high"], s=style
    )


def _board(name: str) -> Results:
    return load_results(RESULTS / f"leaderboard-{name}.json")


def _study(name: str) -> Any:
    return json.loads((ROOT / "baselines" / "results" / f"{name}.json").read_text())


def _ranking(name: str, compute: bool = False) -> str:
    results = _board(name)
    header, *rows = ranking_table(results)
    if compute:
        header += ["made in (core-min)", "episode (core-ms)"]
        ranked = sorted(results["results"], key=lambda row: row["cost"])
        for cells, row in zip(rows, ranked, strict=True):
            made = row["provenance"].get("core_seconds")
            cells += [
                f"{made / 60:.1f}" if made else "",
                f"{row['core_seconds_per_episode'] * 1e3:.0f}",
            ]
    return markdown(header, rows)


def leaderboard_tables() -> dict[str, str]:
    seeds: dict[str, list[Any]] = {}
    for row in _board("seeds")["results"]:
        seeds.setdefault(row["name"].rpartition("-")[0], []).append(row)
    spreads = []
    for name, rows in seeds.items():
        costs = [row["cost"] for row in rows]
        listed = ", ".join(f"{cost:.3g}" for cost in costs)
        spreads.append([name, listed, float(np.mean(costs)), f"{np.std(costs, ddof=1):.2g}"])
    phases = []
    for row in seeds["guided"]:
        curve, chosen = row["provenance"]["curve"], row["provenance"]["chosen"]
        ends = {point["phase"]: point["cost"] for point in curve}
        phases.append([row["provenance"]["seed"], *ends.values(), chosen["phase"]])
    stress_header, *stress_rows = stress_table(_board("stress"))
    boards = [
        name
        for name in (*ENV_IDS, "mpc", "solving")
        if (RESULTS / f"leaderboard-{name}.json").exists()
    ]
    return {
        "headline": _ranking(FLAGSHIP),
        **{name: _ranking(name, compute=True) for name in boards},
        "stress": markdown(stress_header, stress_rows),
        "shifted": _ranking("shifted"),
        "seeds": markdown(["defender", "J of each seed", "mean", "standard deviation"], spreads),
        "guided phases": markdown(
            ["seed", "untrained", "after the gradient phase", "after PPO", "phase of the best"],
            phases,
        ),
    }


def _claims() -> str:
    means = {
        start: {each["name"]: each["mean_costs"] for each in _study(f"sweep-{start}")}
        for start in ("pincer", "frontal", "boids")
    }
    rows = []
    for name in means["pincer"]:
        fails = name not in ("d1", "lambda_A")
        cells = [f"A nominal plan {'fails' if fails else 'hardly suffers'} under `{name}`"]
        for start in ("pincer", "frontal"):
            nominal, robust = means[start][name].values()
            verdict = "holds" if (nominal > FAILING_COST) == fails else "**does not hold**"
            cells.append(f"{verdict} ({nominal:.2g} against {robust:.2g})")
        rows.append(cells)
    gains = {name: j["nominal"] - j["robust"] for name, j in means["boids"].items()}
    order = sorted(gains, key=lambda name: -gains[name])
    verdict = "holds" if set(order[:3]) == {"lambda_A", "sigma_A", "w_I"} else "**does not hold**"
    listed = ", ".join(f"`{name}` {gains[name]:.1g}" for name in order)
    rows.append(
        [
            "Boids: robustness matters most for `lambda_A`, `sigma_A`, `w_I`",
            f"{verdict}; the gains in J are {listed}",
            "",
        ]
    )
    return markdown(["the paper's claim", "pincer start", "frontal start"], rows)


def _verdict(check: Any) -> str:
    verdict = check["verdict"] + " on its own nodes only" * check["own_nodes_only"]
    return verdict if check["passed"] and not check["own_nodes_only"] else f"**{verdict}**"


def _minutes(plan: Any) -> str:
    solver = plan["solver"]
    return f"{solver.get('core_seconds', solver['seconds'] * solver['threads']) / 60:.1f}"


def _hamiltonians() -> str:
    study = _study("hamiltonians")
    rows = [
        [
            trial["own"]["nodes"],
            f"{trial['plan']['status']} in {_minutes(trial['plan'])}",
            *(f"{trial[key]['cost']:.5f}" for key in ("own", "fine")),
            *(f"{trial[key]['relative_gap']:.1e}" for key in ("own", "fine")),
            f"{trial['own']['largest_hamiltonian']:.1e}",
            f"{trial['discrepancy']:.1e}",
            _verdict(trial["own"]),
        ]
        for trial in study["trials"]
    ]
    header = ["M", "solver, core-min", "J", "J, fine", "gap / J", "gap / J, fine", "largest |H|"]
    table = markdown([*header, "largest change in H", "verdict"], rows)
    settled = "" if study["settled"] else ", which has still not settled"
    return f"{table}\n\n`--nodes auto` chooses M = {study['chosen']}{settled}."


def _softening() -> str:
    rows = [
        [
            row["softening"],
            *(f"{row[name]['test']['cost']:.4f}" for name in ("nominal", "robust")),
            f"{row['robust']['test']['loss']:.4f}",
            _verdict(row["nominal"]["check"]),
            row["robust"]["plan"]["status"],
            _verdict(row["robust"]["check"]),
            f"{row['robust']['check']['relative_gap']:.1e}",
            f"{row['robust']['check']['fresh']['relative_gap']:.1e}",
        ]
        for row in _study("softening")
    ]
    costs = ["softening", "nominal J", "robust J", "robust: HVU lost", "nominal: verdict"]
    return markdown([*costs, "robust: solver", "verdict", "gap / J", "gap / J, fresh"], rows)


def _plan_tables(shipped: Any) -> dict[str, str]:
    plans, steps = [], []
    for env_id, entry in shipped.items():
        for name, plan in entry["plans"].items():
            check, fresh = plan["check"], plan["check"].get("fresh")
            solved = [name, f"`{plan['options']}`", f"{plan['status']} in {_minutes(plan)}"]
            own = [check["cost"], f"{check['relative_gap']:.1e}"]
            confirmed = [f"{fresh['cost']:.4g}", f"{fresh['relative_gap']:.1e}"] if fresh else []
            plans.append([*solved, *own, *(confirmed or ["", ""]), _verdict(check)])
            if tried := check.get("finite_steps"):
                gains = (
                    "{gain:+.1e} [{low:+.1e}, {high:+.1e}]".format(**s) for s in tried["steps"]
                )
                steps += [
                    [f"`{env_id}` {name}", tried["cost"], step["size"], gain]
                    for step, gain in zip(tried["steps"], gains, strict=True)
                ]
    solved = ["plan", "`swarm-gym solve` with", "solver, core-min"]
    checked = ["J", "gap / J", "J, fresh", "gap / J, fresh", "verdict"]
    return {
        "plans": markdown([*solved, *checked], plans),
        "finite steps": markdown(["plan", "J", "step", "fall in J [95% interval]"], steps),
    }


def study_tables() -> dict[str, str]:
    shipped = _study("plans")
    couplings = [
        [f"`{env_id}`", rows[0]["name"], *(with_interval(row, "cost", ".2g") for row in rows)]
        for env_id, entry in shipped.items()
        for rows in zip(*entry["couplings"].values(), strict=True)
    ]

    def informed(name: str, key: str, label: str) -> str:
        study = _study(name)
        rows = [[who, with_interval(row, "cost")] for who, row in study["costs"].items()]
        rows.append([f"informed minus {label}, paired", with_interval(study[key], "cost", "+.2g")])
        return markdown(["", f"J on the first {study['thetas']} test θ"], rows)

    risks = [
        [row["name"], with_interval(row, "cost"), row["worst_5_percent"]] for row in _study("cvar")
    ]
    return {
        "hamiltonians": _hamiltonians(),
        "softening": _softening(),
        **_plan_tables(shipped),
        "couplings": markdown(
            ["environment", "defender", "decoupled", "weighted", "sampled"], couplings
        ),
        "claims": _claims(),
        "clairvoyant": informed("clairvoyant", "less_robust", "robust"),
        "hidden bearing": informed(
            "hard-hidden-bearing", "less_half_scripted", "half the best scripted"
        ),
        "cvar": markdown(["objective", "J", "worst 5%"], risks),
    }


def _race(speed: Any) -> list[list[str]]:
    episode, gradient = speed["one_core"]["episode"], speed["one_core"]["gradient"]

    def timed(times: dict[str, float], name: str) -> list[str]:
        if name not in times:
            return ["", "", ""]
        ratios = (f"{times[rival] / times[name]:.3g}x" for rival in ("JAX", "JAX, tuned"))
        return [f"{times[name] * 1e3:,.{2 if times[name] < 0.01 else 1}f}", *ratios]

    return [
        [name, *timed(episode, name), *timed(gradient, name)]
        for name in sorted(episode, key=episode.get)
    ]


def _other_speeds(speed: Any) -> dict[str, str]:
    speedups, means = speed["two_cores"]["speedups"], speed["two_cores"]["mean_costs"]
    return {
        **{f"Two cores against one: {job}": f"{ratio:.2f}x" for job, ratio in speedups.items()},
        "The cage's mean cost over 1,024 θ: float64, float32, and their standard error": ", ".join(
            f"{value:.5f}" for value in means.values()
        ),
        "Import, make and first step: first ever": f"{speed['starts']['first']:.1f} s",
        "The same with a warm cache": f"{speed['starts']['warm']:.2f} s",
        "Peak memory of 4,096 gradients, two threads": f"{speed['gradient_memory'] / 1e6:.0f} MB",
    }


def _scale(speed: Any) -> dict[str, str]:
    cells = {}
    for row in speed["scale"]:
        agents = f"{row['attackers']:,} against {row['attackers'] // 10:,}"
        step, pair = f"{row['step'] * 1e3:,.2f} ms", f"{row['step'] / row['pairs'] * 1e9:.2f} ns"
        if row["apart"]:
            cells[f"{agents}, in far-apart groups of 100"] = step
        else:
            cells[f"{agents}, every pair in range"] = f"{step} ({pair})"
    return cells


def speed_tables() -> dict[str, str]:
    runs = {
        path.stem.removeprefix("speed-"): json.loads(path.read_text())
        for path in sorted(RESULTS.glob("speed-*.json"))
    }

    def by_processor(column: Callable[[Any], dict[str, str]], part: str) -> str:
        having = {name: run for name, run in runs.items() if part in run}
        columns = [column(run) for run in having.values()]
        return markdown(["", *having], ([row, *(c[row] for c in columns)] for row in columns[0]))

    against = ["speed against JAX", "against tuned JAX"]
    timings = ["episode (ms)", *against, "with gradient (ms)", *against]
    return {
        "machines": "\n".join(f"- {run['machine']}." for run in runs.values()),
        "race": "\n\n".join(markdown([name, *timings], _race(run)) for name, run in runs.items()),
        "scale": by_processor(_scale, "scale"),
        "other speeds": by_processor(_other_speeds, "two_cores"),
    }


def rewritten_pages() -> dict[Path, str]:
    tables = leaderboard_tables() | study_tables() | speed_tables()
    marked = re.compile(r"(<!-- table: (.+?) -->\n).*?(<!-- end -->)", re.DOTALL)
    return {
        page: marked.sub(lambda m: f"{m[1]}\n{tables[m[2]]}\n\n{m[3]}", page.read_text("utf-8"))
        for page in PAGES
    }


def main() -> None:
    for page, text in rewritten_pages().items():
        page.write_text(text, "utf-8")


if __name__ == "__main__":
    main()
