"""The ranking as a CSV file and as a LaTeX table. A controller's name stays text in both."""

import csv
import io
import re
from typing import Any

from swarm_gym.benchmark.ranking import interval, paired_episodes, ranked, ranking_table, seeds_of
from swarm_gym.benchmark.results import Results, Score
from swarm_gym.benchmark.statistics import with_interval
from swarm_gym.common.notes import legible

_ESTIMATES = "cost", "difference", "worst_5_percent", "worst_5_percent_difference"
_LATEX = {
    **{character: f"\\{character}" for character in "#$%&_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "θ": r"$\theta$",
}


def ranking_csv(results: Results) -> str:
    """With all the digits. Each line says by itself what was scored, and against what."""
    lines = []
    for row in ranked(results):
        cells: dict[str, Any] = {
            "name": _in_csv(row["name"]),
            "env": _env(results),
            "split": _in_csv(results["split"]),
            "theta_seed": results["seed"],
            "episodes": row["episodes"],
            "seeds": seeds_of(row),
            "core_minutes": _minutes(row),
            "kind": _in_csv(row["kind"]),
            "told_theta": row["told_theta"],
            "baseline": _in_csv(results["baseline"] or ""),
            "paired_episodes": results["baseline"] and paired_episodes(results, row),
        }
        for key in _ESTIMATES:
            cells |= with_interval(key, interval(results, row, key) if key in row else (None,) * 3)
        worst = row["worst_case"]["cost"] if "worst_case" in row else None
        lines.append(cells | {"worst_case": worst, "loss": row["loss"], "digest": row["digest"]})
    writer = csv.DictWriter(text := io.StringIO(), lines[0], lineterminator="\n")
    writer.writeheader()
    writer.writerows(lines)
    return text.getvalue()


def ranking_tex(results: Results) -> str:
    """A tabular that needs no package, and whose last lines say what was scored."""
    header, *body = ranking_table(results)
    table = [[*map(_in_latex, header), "core-min"]]
    for row, (name, *cells) in zip(ranked(results), body, strict=True):
        minutes = _minutes(row)
        table.append([_in_latex(name), *map(_as_maths, cells), f"{minutes:.1f}" if minutes else ""])
    notes = (
        f"{_env(results)}: {results['episodes']:,} episodes of the {results['split']} set, "
        f"seed {results['seed']}, in swarm-gym {results['swarm_gym']}. A lower J is better.",
        "A row with no count of seeds is one controller. Core-min is the CPU time of making one.",
    )
    columns = len(table[0])
    top, *rows = (" & ".join(row) + r" \\" for row in table)
    lines = [rf"\begin{{tabular}}{{{'l' * columns}}}", r"\hline", top, r"\hline", *rows, r"\hline"]
    lines += [rf"\multicolumn{{{columns}}}{{l}}{{\footnotesize{_in_latex(n)}}} \\" for n in notes]
    return "\n".join([*lines, r"\end{tabular}", ""])


def _env(results: Results) -> str:
    return _in_csv(results["env"] or "custom scenario")


def _minutes(row: Score) -> float | None:
    seconds = row["provenance"].get("core_seconds")
    return seconds / 60 if isinstance(seconds, int | float) else None


def _in_csv(text: str) -> str:
    """A spreadsheet would run a text that begins as a formula does."""
    line = _one_line(text)
    return "'" * line.lstrip().startswith(("=", "+", "-", "@")) + line


def _as_maths(cell: str) -> str:
    """Numbers get real minus signs and powers of ten."""
    cell = re.sub(r"e\+?(-?)0?(\d+)", r"\\times10^{\1\2}", cell)
    return "{" + re.sub(r"[-+]?\d[\d.]*(\\times10\^\{-?\d+\})?", r"$\g<0>$", cell) + "}"


def _one_line(text: str) -> str:
    return re.sub(r"[\x00-\x1f\x7f\x85\u2028\u2029]", " ", legible(text))


def _in_latex(cell: str) -> str:
    """The braces keep a leading [ or * from being read as part of the line break before it."""
    return "{" + "".join(_LATEX.get(character, character) for character in _one_line(cell)) + "}"
