"""Runs do not collide, and no earlier result is lost."""

import errno
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from threading import Barrier

import pytest
from support.common import posix_only

from swarm_gym.storage.files import write_text
from swarm_gym.storage.runs import claim_file, claim_folder, locked, new_folder


def contents():
    return {path.as_posix(): path.read_text() for path in Path().rglob("*") if path.is_file()}


def run(text, fails=False, **rule):
    with suppress(KeyboardInterrupt), claim_folder("out", ["a", "b"], **rule) as work:
        found = (work / "a").read_text() if (work / "a").exists() else ""
        write_text(work / "a", found + text)
        if fails:
            raise KeyboardInterrupt


def test_each_earlier_result_is_kept_and_the_user_is_told_where(caplog):
    for text in "123":
        run(text)
    assert contents() == {"out/a": "3", "out/replaced-1/a": "1", "out/replaced-2/a": "2"}
    assert f"Moved the earlier a to {Path('out/replaced-2')}." in caplog.text


def test_force_deletes_all_that_was_claimed_and_nothing_else():
    for name in ("a", "b/inner", "notes"):
        write_text(Path("out", name), "earlier")
    run("new", force=True)
    assert contents() == {"out/a": "new", "out/notes": "earlier"}
    assert sorted(os.listdir("out")) == ["a", "notes"]


def test_an_interrupted_forced_run_loses_nothing_and_resumes():
    run("old")
    run("new", fails=True, force=True)
    assert contents() == {"out/a": "old", "out/a.unfinished/a": "new"}
    run(" and on", force=True, resume=True)
    assert contents() == {"out/a": "new and on"}


def test_an_unfinished_run_that_is_not_resumed_is_kept():
    run("old")
    run("first", fails=True)
    run("second", force=True)
    assert contents() == {"out/a": "second", "out/replaced-1/a.unfinished/a": "first"}


def test_a_long_runs_results_are_refused_or_resumed():
    run("old", resume=True, refuse=True)
    with pytest.raises(ValueError, match="--resume or --force"):
        run("new", refuse=True)
    run(" and on", resume=True, refuse=True)
    assert contents() == {"out/a": "old and on"}


def test_a_claim_inside_a_claim_writes_in_place():
    write_text("x", "old")
    with claim_file("x", force=True) as path:
        for text in "12":
            with claim_file(path) as inner:
                write_text(inner, text)
    assert contents() == {"x": "2"}


def test_a_run_that_writes_nothing_leaves_nothing():
    with suppress(KeyboardInterrupt), claim_file("deep/er/x"), new_folder(Path("runs/train")):
        raise KeyboardInterrupt
    assert not os.listdir()


def test_runs_that_start_together_get_folders_of_their_own():
    together = Barrier(8)

    def start(_):
        together.wait()
        with new_folder(Path("runs/evaluate")) as folder:
            together.wait()
            return folder.name

    with ThreadPoolExecutor(8) as pool:
        assert sorted(pool.map(start, range(8))) == [f"evaluate-{n}" for n in range(1, 9)]


@posix_only
def test_a_link_that_is_moved_aside_still_leads_to_its_file():
    write_text("real", "old")
    Path("x").symlink_to("real")
    with claim_file("x") as path:
        write_text(path, "new")
    assert contents() == {"x": "new", "replaced-1/x": "old", "real": "old"}


@posix_only
def test_a_lock_holds_under_another_spelling_and_other_users_can_test_it():
    Path("out").mkdir()
    Path("link").symlink_to("out")
    with locked(Path("out/x")):
        assert Path("out/.x.run-lock").stat().st_mode & 0o666 == 0o666
        with pytest.raises(ValueError, match="in use by another run"):
            claim_file(Path("link/x").absolute(), force=True).__enter__()


@pytest.mark.slow
def test_a_killed_process_leaves_no_lock():
    hold = (
        "from swarm_gym.storage.runs import claim_file\n"
        "with claim_file('x'): print(flush=True); input()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", hold], **pipes) as holder:
        holder.stdout.readline()
        with pytest.raises(ValueError, match="x is in use"):
            claim_file("x").__enter__()
        holder.kill()
    with claim_file("x") as path:
        write_text(path, "mine")
    assert contents() == {"x": "mine"}


def failing(code):
    def fail(*_):
        raise OSError(code, os.strerror(code))

    return fail


@posix_only
@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK])
def test_a_file_system_without_locks_is_refused(monkeypatch, code):
    monkeypatch.setattr("fcntl.flock", failing(code))
    with pytest.raises(ValueError, match=r"Cannot lock x.*a file system that has locks"):
        claim_file("x").__enter__()


def test_a_full_disk_names_the_file_and_loses_nothing(monkeypatch):
    write_text("results.json", "earlier")
    monkeypatch.setattr("os.fsync", failing(errno.ENOSPC))
    with pytest.raises(OSError, match=r"space.*results\.json"):
        write_text("results.json", "later")
    assert contents() == {"results.json": "earlier"}
