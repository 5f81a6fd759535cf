"""Rewrite the tables of the README and docs from the results: `python evaluate/doc_tables.py`.

A table stands between `<!-- table: NAME -->` and `<!-- end -->`.
"""

import re
from pathlib import Path

from flagship_tables import flagship_tables
from leaderboard_tables import leaderboard_tables
from speed_tables import speed_tables
from study_tables import study_tables
from table_text import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def rewritten_pages() -> dict[Path, str]:
    tables = leaderboard_tables() | study_tables() | flagship_tables() | speed_tables()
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
