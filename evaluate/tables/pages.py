"""Rewrite the tables of the README and docs from the results: `python -m evaluate.tables`.

A table stands between `<!-- table: NAME -->` and `<!-- end -->`.
"""

import re
from pathlib import Path

from evaluate.places import ROOT
from evaluate.tables.leaderboards import leaderboard_tables
from evaluate.tables.learners import learner_tables
from evaluate.tables.speed import speed_tables
from evaluate.tables.study import study_tables

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def rewritten_pages() -> dict[Path, str]:
    tables = leaderboard_tables() | study_tables() | learner_tables() | speed_tables()
    marked = re.compile(r"(<!-- table: (.+?) -->\n).*?(<!-- end -->)", re.DOTALL)
    return {
        page: marked.sub(lambda m: f"{m[1]}\n{tables[m[2]]}\n\n{m[3]}", page.read_text("utf-8"))
        for page in PAGES
    }


def rewrite_tables() -> None:
    for page, text in rewritten_pages().items():
        page.write_text(text, "utf-8")
