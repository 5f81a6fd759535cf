"""Standard output holds only results, and either stream takes any text."""

import io
import json
import os
import shutil
import sys
from pathlib import Path

import pytest
from support.common import DATA, SMALL_TOML, run_python

from swarm_gym.benchmark import load_results

ON_SMALL = "--scenario", SMALL_TOML
LATIN_1 = os.fsdecode(b"caf\xe9.npz") if sys.platform == "linux" else None
bytes_in_names = pytest.mark.skipif(LATIN_1 is None, reason="file names must be Unicode here")


@pytest.fixture
def policy(monkeypatch):
    """Write `users:act`, which runs a line of code and then holds still."""
    monkeypatch.delitem(sys.modules, "users", raising=False)

    def write(line, opening=""):
        Path("users.py").write_text(f"{opening}\ndef act(_):\n    {line}\n    return [0] * 9\n")
        return "users:act"

    return write


with_each_command = pytest.mark.parametrize(
    "command",
    [
        "evaluate {} --episodes 2",
        "render {} --out x.png",
        "solve --initial {} --uncertain none --search-steps 0 --max-iterations 0",
        "sweep {} --uncertain h0 --points 2",
    ],
    ids=lambda command: command.split()[0],
)


@with_each_command
def test_a_policy_that_prints_leaves_the_json_whole(cli, policy, command):
    printed = cli(*command.format(policy("print('noise')")).split(), *ON_SMALL, "--json")
    assert json.loads(printed.out)
    assert "noise" in printed.err


@with_each_command
def test_a_policy_that_fails_shows_its_traceback(cli, policy, command):
    printed = cli(*command.format(policy("int('x')")).split(), *ON_SMALL, code=1)
    assert 'users.py", line 3, in act' in printed.err
    assert printed.out == ""


@pytest.mark.slow
def test_nor_does_a_worker_print_into_it_and_no_other_file_of_the_folder_runs(policy):
    for trap in ("cffi", "numpy", "psutil", "typer"):
        Path(f"{trap}.py").write_text("open('ran', 'w').close()")
    Path("sibling.py").write_text("words = 'from a worker'")
    name = policy("import sibling; print(sibling.words)")
    arguments = "evaluate", name, *ON_SMALL, "--episodes", 2, "--workers", 2, "--json"
    done = run_python("-m", "swarm_gym", *arguments)
    assert json.loads(done.stdout)["episodes"] == 2
    assert "from a worker" in done.stderr
    assert not Path("ran").exists()


def test_a_warning_is_one_plain_line(cli, policy):
    name = policy("pass", "import warnings\nwarnings.warn('mind\\nthis')")
    printed = cli("render", name, "--out", "x.png", *ON_SMALL)
    assert printed.err.splitlines()[0] == "Warning: mind this"


@pytest.mark.parametrize("kind", [KeyError, RuntimeError, EOFError])
def test_an_unforeseen_error_keeps_its_traceback(cli, monkeypatch, kind):
    def fail(*_):
        raise kind("the cause")

    monkeypatch.setattr("swarm_gym.cli.options.chosen_scenario", fail)
    with pytest.raises((kind, RuntimeError), match="the cause") as caught:
        cli("sweep")
    assert type(caught.value.__cause__ or caught.value) is kind


@pytest.mark.parametrize("encoding", ["cp1252", "ascii"])
@pytest.mark.parametrize(
    ("command", "expected"),
    [
        ("--help", r"held-out \u03b8"),
        ("sensitivity --help", r"How many \u03b8"),
        ("sensitivity cage --uncertain h0 --samples 2", r"mean dJ/d\u03b8"),
    ],
)
def test_a_narrow_encoding_gets_greek_as_an_escape(cli, monkeypatch, encoding, command, expected):
    stream = io.TextIOWrapper(io.BytesIO(), encoding, write_through=True)
    monkeypatch.setenv("COLUMNS", "200")
    monkeypatch.setattr(sys, "stdout", stream)
    cli(*command.split())
    assert expected in stream.buffer.getvalue().decode(encoding)


@bytes_in_names
@pytest.mark.parametrize(
    "command",
    ["sweep {} --uncertain h0 --points 2", "render {} --out x.png", "check {} --plot x.png"],
    ids=lambda command: command.split()[0],
)
def test_a_latin_1_file_name_is_shown_with_its_byte(cli, command):
    shutil.copy(DATA / "plan-1.npz", LATIN_1)
    assert r"caf\xe9.npz" in cli(*command.format(LATIN_1).split(), *ON_SMALL).out


@bytes_in_names
def test_a_latin_1_file_name_is_shown_in_the_report(cli):
    shutil.copy(DATA / "plan-1.npz", LATIN_1)
    arguments = "--baseline", LATIN_1, "--episodes", 2, "--out", "out"
    assert r"caf\xe9.npz" in cli("evaluate", "cage", LATIN_1, *ON_SMALL, *arguments).out
    assert r"<td>caf\xe9.npz" in Path("out/report.html").read_text("utf-8")
    assert load_results("out/results.json")["baseline"] == LATIN_1


@bytes_in_names
def test_a_latin_1_path_in_json_still_leads_to_its_file(cli):
    out = Path(LATIN_1, "x.png")
    assert Path(cli.json("render", "cage", *ON_SMALL, "--out", out)["path"]).is_file()
