"""The docs' tables of how good the flagship's plan is."""

from evaluate.tables.text import interval, markdown, study

_SOLVES = {
    "default": "the defaults",
    "long": "`--search-steps 5000 --initial cage`",
    "sampled": "the defaults, under `sampled` coupling",
}
_STAGES = "start", "race", "search", "ipopt"


def _solves() -> str:
    rows = [
        [
            _SOLVES[name],
            plan["solver"]["seed"],
            f"{plan['solver']['core_seconds'] / 60:.1f}",
            *(plan["solver"]["stage_costs"].get(stage, "") for stage in _STAGES),
            interval(*plan["test"]),
        ]
        for name, plans in study("solves").items()
        for plan in plans
    ]
    stages = ["start", "after the race", "after the search", "after IPOPT"]
    return markdown(["solved with", "seed", "core-min", *stages, "test J [95% interval]"], rows)


def _needles() -> str:
    rows = [
        [
            f"`{name}`",
            f"{row['agreeing']} of {row['times']}",
            f"{row['correlation']:.2f}",
            row["largest"],
            row["largest_difference"],
        ]
        for name, row in study("needles").items()
    ]
    agreeing = "times that agree within sampling error"
    return markdown(["plan", agreeing, "correlation", "largest needle", "largest difference"], rows)


def flagship_tables() -> dict[str, str]:
    plateau = [[start, interval(*gain, style="+.1%")] for start, gain in study("plateau").items()]
    alarms = [
        [f"`{row['env']}`", row["episodes"], f"{row['flagged']} of {row['seeds']}"]
        for row in study("false-alarms")
    ]
    return {
        "solves": _solves(),
        "needles": _needles(),
        "plateau": markdown(["search again from", "share of J gained [95% interval]"], plateau),
        "false alarms": markdown(["certified plan of", "θ that score", "seeds flagged"], alarms),
    }
