"""The docs' tables of the optimal-control study."""

from typing import Any

from evaluate.tables.text import markdown, short_name, study
from swarm_gym.benchmark.ranking import with_ends
from swarm_gym.benchmark.statistics import Estimate

# Robustness to a parameter matters if it lowers the mean J over that range by more than this.
MATTERING_GAIN = 0.01
SAID_NOT_TO_MATTER = "d1", "lambda_A"


def _claims() -> str:
    """A claim is judged on every pair of a nominal and a robust plan."""
    verdicts = {(True,): "holds", (False,): "fails", (False, True): "undecided"}
    rows = []
    for start in ("pincer", "frontal", "boids"):
        found = study(f"sweep-{start}")
        names: dict[str, list[str]] = {verdict: [] for verdict in verdicts.values()}
        for name in found["nominal"]:
            nominal, robust = (found[kind][name].values() for kind in ("nominal", "robust"))
            matters = start == "boids" or name not in SAID_NOT_TO_MATTER
            agreeing = {(a - b > MATTERING_GAIN) == matters for a in nominal for b in robust}
            names[verdicts[tuple(sorted(agreeing))]].append(f"`{name}`")
        rows.append([start, *map(", ".join, names.values())])
    return markdown(["sweep", *verdicts.values()], rows)


def _verdict(check: Any) -> str:
    return check["verdict"] + " on its own nodes only" * check["own_nodes_only"]


def _plans() -> str:
    rows = []
    for env_id, check in study("plans").items():
        gap = "" if check["verdict"] == "no gradient" else f"{check['relative_gap']:.1e}"
        gain = ""
        if tried := check.get("finite_steps"):
            shares = [tried["best"][key] / tried["cost"] for key in ("gain", "low", "high")]
            gain = with_ends(Estimate(*shares), "+.1%")
        rows.append([short_name(env_id), _verdict(check), gap, gain])
    return markdown(["robust plan", "verdict", "gap / J", "best step gains"], rows)


def _searches() -> str:
    rows = (
        [f"500 more steps from {start}", with_ends(Estimate(*gain), "+.1%")]
        for start, gain in study("plateau").items()
    )
    others = (
        [name, ", ".join(f"{gain:+.0%}" for gain in gains)]
        for name, gains in study("solves").items()
    )
    return markdown(["search", "share of J gained"], [*rows, *others])


def _trust() -> str:
    rows = [
        [
            f"Times at which the smoothed H of `{name}` agrees with needle variations",
            f"{row['agreeing']} of {row['times']}",
        ]
        for name, row in study("needles").items()
    ]
    rows += [
        [
            f"Seeds on which finite steps flag the certified plan of {short_name(row['env'])}",
            f"{row['flagged']} of {row['seeds']}",
        ]
        for row in study("false-alarms")
    ]
    return markdown(["test", "count"], rows)


def _hamiltonians() -> str:
    trials = study("hamiltonians")["trials"]
    rows = [
        ["gap / J on the fine rule", *(f"{t['fine']['relative_gap']:.1e}" for t in trials)],
        ["largest change in H", *(f"{t['discrepancy']:.1e}" for t in trials)],
    ]
    return markdown(["M", *(trial["own"]["nodes"] for trial in trials)], rows)


def _softening() -> str:
    found = study("softening")

    def cell(solved: Any) -> str:
        check, cost = solved["check"], f"{solved['test']['cost']:.3f}"
        return f"**{cost}**" if check["passed"] and not check["own_nodes_only"] else cost

    rows = ([name, *(cell(row[name]) for row in found)] for name in ("nominal", "robust"))
    return markdown(["softening", *(row["softening"] for row in found)], rows)


def study_tables() -> dict[str, str]:
    return {
        "plans": _plans(),
        "searches": _searches(),
        "trust": _trust(),
        "hamiltonians": _hamiltonians(),
        "softening": _softening(),
        "claims": _claims(),
    }
