"""The docs' tables of the optimal-control study."""

from typing import Any

from evaluate.tables.text import cost_intervals, interval, markdown, study

# Robustness to a parameter matters if it lowers the mean J over that range by more than this.
MATTERING_GAIN = 0.01
SAID_NOT_TO_MATTER = "d1", "lambda_A"


def _span(values: Any) -> str:
    ends = (f"{end:.2g}" if end >= 1e-7 else "0" for end in (min(values), max(values)))
    return " to ".join(dict.fromkeys(ends))


def _claims() -> str:
    """A claim is judged on every pair of a nominal and a robust plan."""
    rows = []
    for start in ("pincer", "frontal", "boids"):
        found = study(f"sweep-{start}")
        for name in found["nominal"]:
            nominal, robust = (found[kind][name].values() for kind in ("nominal", "robust"))
            matters = start == "boids" or name not in SAID_NOT_TO_MATTER
            agreeing = [(a - b > MATTERING_GAIN) == matters for a in nominal for b in robust]
            verdict = "holds" if all(agreeing) else "**fails**"
            if any(agreeing) and not all(agreeing):
                verdict = f"**undecided**: it holds in {sum(agreeing)} of {len(agreeing)} pairs"
            claim = f"`{name}` {'matters' if matters else 'does not matter'}"
            rows.append([start, claim, _span(nominal), _span(robust), verdict])
    costs = ["mean J, nominal plans", "mean J, robust plans"]
    return markdown(["sweep", "the paper's claim", *costs, "verdict"], rows)


def _nominal_plans() -> str:
    rows = []
    for start in ("pincer", "frontal", "boids"):
        plans = study(f"sweep-{start}")["nominal plans"]
        efforts, losses = ([plan[key] for plan in plans.values()] for key in ("effort", "loss"))
        rows.append([start, f"{plans['default']['effort']:.2g}", _span(efforts), _span(losses)])
    return markdown(["sweep", "effort of the default", "effort of all", "J at the nominal θ"], rows)


def _verdict(check: Any) -> str:
    verdict = check["verdict"] + " on its own nodes only" * check["own_nodes_only"]
    return verdict if check["passed"] and not check["own_nodes_only"] else f"**{verdict}**"


def _minutes(plan: Any) -> str:
    return f"{plan['solver']['core_seconds'] / 60:.1f}"


def _hamiltonians() -> str:
    found = study("hamiltonians")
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
        for trial in found["trials"]
    ]
    header = ["M", "solver, core-min", "J", "J, fine", "gap / J", "gap / J, fine", "largest |H|"]
    table = markdown([*header, "largest change in H", "verdict"], rows)
    settled = "" if found["settled"] else ", which has still not settled"
    return f"{table}\n\n`--nodes auto` chooses M = {found['chosen']}{settled}."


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
        for row in study("softening")
    ]
    costs = ["softening", "nominal J", "robust J", "robust: HVU lost", "nominal: verdict"]
    return markdown([*costs, "robust: solver", "verdict", "gap / J", "gap / J, fresh"], rows)


def _plan_tables(shipped: Any) -> dict[str, str]:
    plans, steps = [], []
    for env_id, entry in shipped.items():
        for name, plan in entry["plans"].items():
            check = plan["check"]
            fresh = plan["check"].get("fresh")
            solved = [name, f"`{plan['options']}`", f"{plan['status']} in {_minutes(plan)}"]
            gap = "" if check["verdict"] == "no gradient" else f"{check['relative_gap']:.1e}"
            on_its_nodes = [check["cost"], gap]
            confirmed = [f"{fresh['cost']:.4g}", f"{fresh['relative_gap']:.1e}"] if fresh else []
            plans.append([*solved, *on_its_nodes, *(confirmed or ["", ""]), _verdict(check)])
            if tried := check.get("finite_steps"):
                shares = [tried["best"][key] / tried["cost"] for key in ("gain", "low", "high")]
                steps.append(
                    [f"`{env_id}` {name}", tried["best"]["size"], interval(*shares, style="+.1%")]
                )
    solved = ["plan", "`swarm-gym solve` with", "solver, core-min"]
    checked = ["J", "gap / J", "J, fresh", "gap / J, fresh", "verdict"]
    return {
        "plans": markdown([*solved, *checked], plans),
        "finite steps": markdown(["plan", "best step", "share of J gained [95% interval]"], steps),
    }


def _hidden_bearing() -> str:
    found = study("hard-hidden-bearing")
    count = found["thetas"]
    rows = [[who, interval(*cost, episodes=count)] for who, cost in found["costs"].items()]
    gap = found["less_half_scripted"]
    difference = interval(*gap, episodes=count, bounds=(-0.5, 1), style="+.2g")
    rows.append(["informed minus half the best scripted, paired", difference])
    return markdown(["", f"J on the first {count} test θ"], rows)


def _couplings(shipped: Any) -> str:
    rows = []
    for env_id, entry in shipped.items():
        columns = [cost_intervals(results, ".2g") for results in entry["couplings"].values()]
        rows += [[f"`{env_id}`", name, *(each[name] for each in columns)] for name in columns[0]]
    return markdown(["environment", "controller", "decoupled", "weighted", "sampled"], rows)


def study_tables() -> dict[str, str]:
    shipped = study("plans")
    return {
        "hamiltonians": _hamiltonians(),
        "softening": _softening(),
        **_plan_tables(shipped),
        "couplings": _couplings(shipped),
        "claims": _claims(),
        "nominal plans": _nominal_plans(),
        "hidden bearing": _hidden_bearing(),
    }
