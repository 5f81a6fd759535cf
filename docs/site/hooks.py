"""The pages that MkDocs does not find on disk: the home page and the API reference."""

import html
import json
import re
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from public_api import PACKAGES, arguments_described, find, members, reference

ROOT = Path(__file__).parents[2]
_MATHS = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
_CELL = re.compile(r"<td.*?</td>", re.DOTALL)
# A line must not break inside an interval, a number such as 1e-07, an option or an id.
_UNBROKEN = re.compile(
    r"<[^>]*>|(\[[-+\d.e%]+, [-+\d.e%]+\]|[\d.]+e-\d+|--[\w-]+|SwarmDefense\w*-v\d+)"
)
_FOUND_FIRST = "---\nsearch:\n  boost: 2\n---\n\n"
_ENVIRONMENTS = "What `gym.make`, `gym.make_vec` and `swarm_gym.parallel_env` give."
_REACHED = """## Returned objects

You get these from the names above, and need not import them."""


def on_files(files: Files, config: MkDocsConfig) -> Files:
    pages = {f"api/{page}.md": _FOUND_FIRST + _reference_page(page) for page in reference()}
    pages |= {"index.md": _root_page("README.md"), "CHANGELOG.md": _root_page("CHANGELOG.md")}
    for name in ("LICENSE", "CITATION.cff"):
        pages[f"{name}.txt"] = (ROOT / name).read_text("utf-8")
    for name, content in pages.items():
        files.append(File.generated(config, name, content=content))
    return files


def _root_page(name: str) -> str:
    """With its links made relative to docs/."""
    text = (ROOT / name).read_text("utf-8").replace("](docs/", "](")
    return re.sub(r"\]\((LICENSE|CITATION\.cff)\)", r"](\1.txt)", text)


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
    options: dict[str, object] = {"heading_level": level}
    if (thing := find(path)).is_class:
        arguments = arguments_described(thing)
        listed = [member.name for member in members(thing) if member.name not in arguments]
        options["members"] = listed or False
        options["merge_init_into_class"] = bool(arguments)  # or users do not construct it
    return f"::: {path}\n    options: {json.dumps(options)}"


def on_page_content(content: str, **_: Any) -> str:
    """Browsers set MathML themselves, so the equations need no script and no network."""

    def as_mathml(match: re.Match[str]) -> str:
        return convert(html.unescape(match[2]), display="block" if match[1] == "div" else "inline")

    return _MATHS.sub(as_mathml, _CELL.sub(_with_whole_figures, content))


def _with_whole_figures(cell: re.Match[str]) -> str:
    return _UNBROKEN.sub(lambda m: f'<span class="whole">{m[1]}</span>' if m[1] else m[0], cell[0])


def on_post_build(config: MkDocsConfig) -> None:
    """Let search work from disk, where a browser starts no worker from a file.

    The theme's own way round that comes from a CDN.
    """
    site = Path(config.site_dir)
    (worker,) = site.glob("assets/javascripts/workers/search.*.min.js")
    source = json.dumps(worker.read_text("utf-8"))
    (site / config.extra["polyfills"][0]).write_text(
        "window.Worker = class extends Worker {\n"
        f"  constructor() {{ super(URL.createObjectURL(new Blob([{source}]))); }}\n"
        "};\n",
        "utf-8",
    )
