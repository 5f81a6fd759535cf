"""Builds the manual and its reference for reading offline: `python docs/site/build.py`.

Zensical has no hooks, so this writes all the pages into one folder first, and mends the HTML after.
"""

import html
import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

from latex2mathml.converter import convert
from public_api import PACKAGES, arguments_described, find, members, reference

ROOT = Path(__file__).parents[2]
PAGES, SITE = ROOT / "build" / "pages", ROOT / "build" / "docs"
_MATHS = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
_CELL = re.compile(r"<td.*?</td>", re.DOTALL)
# A line must not break inside an interval, a number such as 1e-07, an option or an id.
_UNBROKEN = re.compile(
    r"<[^>]*>|(\[[-+\d.e%]+, [-+\d.e%]+\]|[\d.]+e-\d+|--[\w-]+|SwarmDefense\w*-v\d+)"
)
_ENVIRONMENTS = "What `gym.make`, `gym.make_vec` and `swarm_gym.parallel_env` give."
_REACHED = """## Returned objects

You get these from the names above, and need not import them."""
# A name as code, unless it is in a block or is a link's text already.
_NAME = re.compile(r"^```.*?^```|\[[^\]\n]*\]\(|`([\w.]+)`", re.DOTALL | re.MULTILINE)


def written_as(path: str) -> str:
    """How the guides write a name: `benchmark.compare`, `swarm_gym.view` or `Scenario`."""
    package, _, name = path.rpartition(".")
    if package == "swarm_gym":
        return path
    is_bare = package not in PACKAGES or package == "swarm_gym.scenario"
    return name if is_bare else path.removeprefix("swarm_gym.")


def _linked(text: str) -> str:
    targets = {}
    for page, paths in reference().items():
        for path in paths:
            if path.rpartition(".")[0] in PACKAGES:
                name = written_as(path)
                targets[name] = targets[name.removeprefix("swarm_gym.")] = f"api/{page}.md#{path}"
    return _NAME.sub(lambda m: f"[{m[0]}]({targets[m[1]]})" if m[1] in targets else m[0], text)


def write_pages() -> None:
    shutil.rmtree(PAGES, ignore_errors=True)
    shutil.copytree(ROOT / "docs", PAGES, ignore=shutil.ignore_patterns("*.py", "__pycache__"))
    shutil.copy(ROOT / "README.md", PAGES / "index.md")
    shutil.copy(ROOT / "CHANGELOG.md", PAGES)
    for name in ("LICENSE", "CITATION.cff"):
        shutil.copy(ROOT / name, PAGES / f"{name}.txt")
    for path in PAGES.glob("*.md"):
        text = re.sub(r"\]\((docs|\.\.)/", "](", path.read_text("utf-8"))
        text = re.sub(r"\]\((LICENSE|CITATION\.cff)\)", r"](\1.txt)", text)
        path.write_text(_linked(text.replace("](README.md", "](index.md")), "utf-8")
    (PAGES / "api").mkdir()
    for page in reference():
        (PAGES / "api" / f"{page}.md").write_text(_reference_page(page), "utf-8")


def _reference_page(page: str) -> str:
    paths = reference()[page]
    if page not in PACKAGES:
        return "\n\n".join(["# Environment classes", _ENVIRONMENTS, *map(_entry, paths)])
    exported = [path for path in paths if path.rpartition(".")[0] == page]
    parts = [f"# `{page}`", find(page).docstring.value]
    if shared := [name for name in find(page).exports if f"{page}.{name}" not in paths]:
        links = (f"[`{name}`][{find(f'{page}.{name}').path}]" for name in shared)
        parts.append(f"It also exports {', '.join(links)}.")
    parts += map(_entry, exported)
    if reached := paths[len(exported) :]:
        parts += [_REACHED, *(_entry(path, level=3) for path in reached)]
    return "\n\n".join(parts)


def _entry(path: str, level: int = 2) -> str:
    options: dict[str, object] = {"heading_level": level, "heading": written_as(path)}
    if (thing := find(path)).is_class:
        arguments = arguments_described(thing)
        listed = [member.name for member in members(thing) if member.name not in arguments]
        options["members"] = listed or False
        options["merge_init_into_class"] = bool(arguments)  # or users do not construct it
    return f"::: {path}\n    options: {json.dumps(options)}"


def _as_mathml(match: re.Match[str]) -> str:
    """Browsers set MathML themselves, so the equations need no script and no network."""
    return convert(html.unescape(match[2]), display="block" if match[1] == "div" else "inline")


def _with_whole_figures(cell: re.Match[str]) -> str:
    return _UNBROKEN.sub(lambda m: f'<span class="whole">{m[1]}</span>' if m[1] else m[0], cell[0])


def mend_site() -> None:
    for path in SITE.rglob("*.html"):
        text = _CELL.sub(_with_whole_figures, path.read_text("utf-8"))
        path.write_text(_MATHS.sub(_as_mathml, text), "utf-8")
    # A browser starts no worker from a file, and the theme's own way round that comes from a CDN.
    (worker,) = SITE.glob("assets/javascripts/workers/search.*.min.js")
    source = json.dumps(worker.read_text("utf-8"))
    (SITE / "assets" / "javascripts" / "iframe-worker.js").write_text(
        "window.Worker = class extends Worker {\n"
        f"  constructor() {{ super(URL.createObjectURL(new Blob([{source}]))); }}\n"
        "};\n",
        "utf-8",
    )


if __name__ == "__main__":
    write_pages()
    command = [sys.executable, "-m", "zensical", "build", "--clean", "--strict"]
    subprocess.run(command, cwd=ROOT, check=True)
    mend_site()
