"""The ranking as a CSV file and as a LaTeX table. A controller's name stays text in both."""

import csv
import io
import re

from swarm_gym.benchmark.ranking import interval, ranked, ranking_table
from swarm_gym.benchmark.results import Results
from swarm_gym.benchmark.statistics import with_interval
from swarm_gym.common.notes import legible

_COLUMNS = (
    *("kind", "told_theta", "cost", "cost_low", "cost_high"),
    *("loss", "worst_5_percent", "difference", "difference_low", "difference_high", "digest"),
)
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
    """With all the digits."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["name", "episodes", "seeds", *_COLUMNS])
    for row in ranked(results):
        name = _one_line(row["name"])
        # A spreadsheet would run a name that begins as a formula does.
        name = "'" * name.lstrip().startswith(("=", "+", "-", "@")) + name
        counts = results["episodes"], len(row.get("seeds", [None]))
        cells = dict(row)
        for key in {"cost", "difference"} & cells.keys():
            cells |= with_interval(key, interval(results, row, key))
        writer.writerow([name, *counts, *map(cells.get, _COLUMNS)])
    return text.getvalue()


def ranking_tex(results: Results) -> str:
    """A tabular that needs no package."""
    table = ranking_table(results)
    table[0][0] = "controller"
    header, *rows = (" & ".join(map(_in_latex, row)) + r" \\" for row in table)
    lines = [rf"\begin{{tabular}}{{{'l' * len(table[0])}}}", r"\hline", header, r"\hline", *rows]
    lines += [r"\hline", r"\end{tabular}"]
    return "\n".join(lines) + "\n"


def _one_line(text: str) -> str:
    return re.sub(r"[\x00-\x1f\x7f\x85\u2028\u2029]", " ", legible(text))


def _in_latex(cell: str) -> str:
    """The braces keep a leading [ or * from being read as part of the line break before it."""
    return "{" + "".join(_LATEX.get(character, character) for character in _one_line(cell)) + "}"
