"""The docs' snippets run, their tables are current, and their links lead somewhere."""

import re
import shlex
from pathlib import Path

import pytest
from support.common import ROOT
from support.custom_models import morse

from evaluate.tables.pages import rewritten_pages
from swarm_gym.scenario.custom.formula import ARITIES

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(
        rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE
    )


def commands(page):
    lines = "".join(blocks(page, "bash")).splitlines()
    return [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("swarm-gym ")]


@pytest.mark.slow
@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if blocks(page, "python") or commands(page)],
    ids=lambda page: page.name,
)
def test_snippets_run(page, cli):
    Path("mine.toml").write_text("".join(blocks(page, "toml")), "utf-8")
    names = {"SHORTER": 500_000}  # The README's run is cut in half.
    for snippet in blocks(page, "python"):
        if named := re.match(r"# (\w+\.py)\n", snippet):
            Path(named[1]).write_text(snippet, "utf-8")
        exec(snippet.replace("learn(1_000_000)", "learn(SHORTER)"), names)
    for arguments in commands(page):
        assert cli(*arguments).out.strip()
    if page.name == "README.md":
        mine, cage, plan = (row["cost"] for row in names["results"]["results"])
        assert plan < mine < cage  # It starts at over twice the cage's.


@pytest.mark.slow
def test_the_readmes_first_command_prints_its_table(cli):
    (line,) = re.findall(r"^swarm-gym (.*)", blocks(PAGES[0], "sh")[0], re.MULTILINE)
    printed = cli(*line.split()).out
    table = PAGES[0].read_text("utf-8").split("<!-- table: first result -->")[1].split("<!--")[0]
    (cage,) = re.findall(r"\| cage \| (.*?) \|", table)  # A chaotic plan's last digit may differ.
    assert cage in printed


def test_the_scenarios_page_lists_every_operation_and_shows_the_tested_model():
    page, names = ROOT / "docs" / "scenarios.md", {}
    exec(blocks(page, "python")[1], names)
    assert names["model"] == morse()
    written = {"add", "sub", "mul", "div", "neg", "inv", "sq", "twice", "pow", "if_else_zero"}
    written |= {"lt", "le", "eq", "ne"}  # as operators, or by if_else
    text = page.read_text("utf-8").replace("logic_", "")
    assert [name for name in ARITIES.keys() - written if f"`{name}`" not in text] == []


def test_tables_are_generated_from_the_results():
    pages = rewritten_pages()
    assert [page.name for page, text in pages.items() if text != page.read_text("utf-8")] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#:]+)[)#]", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
