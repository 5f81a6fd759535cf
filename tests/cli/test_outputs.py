"""No result is lost: destinations are claimed, locked, and moved aside rather than overwritten."""

import errno
import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path
from threading import Barrier

import pytest
from support.common import DATA, SMALL, SMALL_TOML, posix_only

from swarm_gym import load_plan, load_policy, ocp
from swarm_gym.storage.claims import claim, new_folder
from swarm_gym.storage.files import write_text

SOLVE = "solve --uncertain h0 --initial cage --search-steps 0 --max-iterations 0"
AUTO = f"{SOLVE} --nodes auto"
# Each command at its smallest, and what it writes into out/.
WRITERS = {
    "evaluate": ("evaluate cage --episodes 2 --out out", ["results.json", "report.html"]),
    "check": ("check cage --uncertain none --plot out/h.png", ["h.png"]),
    "demo": (
        "demo --budget 0.001 --out out",
        ["results.json", "nominal.npz", "ppo/seed-0/best.npz", "untrained/seed-0/checkpoint.zip"],
    ),
    "auto": (f"{AUTO} --out out/p.npz", ["p-3.npz"]),
    "render": ("render cage --out out/x.png", ["x.png"]),
    "sweep": ("sweep cage --uncertain h0 --points 2 --out out", ["sweep.json", "sweep.png"]),
    "sensitivity": (
        "sensitivity cage --uncertain h0 --samples 2 --out out",
        ["sensitivity.json", "sensitivity.png"],
    ),
}
REFUSERS = {
    "solve": (f"{SOLVE} --nodes 2 --out out/p.npz", ["p.npz"]),
    "train": ("train --steps 0 --out out", ["seed-0/checkpoint.zip", "seed-0/best.npz"]),
}


def each(commands):
    cases = [
        pytest.param(*case, id=name, marks=[pytest.mark.slow] * (name == "demo"))
        for name, case in commands.items()
    ]
    return pytest.mark.parametrize(("command", "names"), cases)


def on_small(command):
    return *command.split(), "--scenario", SMALL_TOML


def contents(folder="."):
    files = (path for path in Path(folder).rglob("*") if path.is_file())
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


def earlier_results(names):
    for name in [*names, "notes.txt"]:
        write_text(Path("out", name), f"earlier {name}")
    return contents("out")


@contextmanager
def held_by_another_thread(path):
    with ThreadPoolExecutor(1) as other:
        stack = ExitStack()
        other.submit(stack.enter_context, claim(path)).result()
        try:
            yield
        finally:
            other.submit(stack.close).result()


@pytest.fixture(autouse=True)
def _no_waiting(monkeypatch):
    monkeypatch.setattr("swarm_gym.storage.claims._WAIT_SECONDS", 0)


@each(WRITERS)
def test_earlier_results_are_moved_aside_and_the_user_is_told_where(cli, command, names):
    before = earlier_results(names)
    assert f"to {Path('out/replaced-1')}.\n" in cli(*on_small(command)).err
    assert contents("out/replaced-1") == {name: before[name] for name in names}
    assert [name for name in before if contents("out")[name] == before[name]] == ["notes.txt"]


@each(REFUSERS)
def test_a_long_runs_results_are_refused(cli, command, names):
    before = earlier_results(names)
    assert "--force" in cli(*on_small(command), code=2).err
    assert contents("out") == before


@each(WRITERS | REFUSERS)
def test_force_replaces_only_the_commands_own_files(cli, command, names):
    before = earlier_results(names)
    cli(*on_small(command), "--force")
    after = contents("out")
    assert [name for name in before if after[name] == before[name]] == ["notes.txt"]
    assert not [name for name in after if "replaced" in name or "lock" in name]


@each(WRITERS | REFUSERS)
def test_a_destination_in_use_is_refused_even_with_force(cli, command, names):
    before = earlier_results(names)
    with held_by_another_thread(Path("out", names[0])):
        assert "in use by another run" in cli(*on_small(command), "--force", code=2).err
    assert contents("out") == before


@posix_only
@each(WRITERS | REFUSERS)
def test_a_dangling_link_is_found_before_the_work(cli, monkeypatch, command, names):
    monkeypatch.delattr("swarm_gym.sim.simulator.Simulator._share")
    Path("out").symlink_to("unmounted")
    assert "links to unmounted, which does not exist" in cli(*on_small(command), code=2).err


def test_a_run_that_fails_leaves_earlier_results_in_place(cli):
    before = earlier_results(["sweep.json", "sweep.png"])
    cli("sweep", "cgae", "--out", "out", "--force", code=2)
    assert contents("out") == before


def test_sweep_resumes_its_own_plans_and_replaces_others_only_with_force(cli):
    Path("out").mkdir()
    shutil.copy(DATA / "plan-1.npz", "out/nominal.npz")
    sweep = on_small(
        "sweep --uncertain h0 --points 2 --search-steps 0 --max-iterations 0 --out out"
    )
    assert "another scenario or budget" in cli(*sweep, code=2).err
    assert contents("out") == {"nominal.npz": (DATA / "plan-1.npz").read_bytes()}
    cli(*sweep, "--force")
    assert load_plan("out/nominal.npz").solver["search_steps"] == 0
    assert "solves 2/2" in cli(*sweep).err.splitlines()[0]


def test_overwrite_is_force(cli):
    earlier_results(["p.npz"])
    cli(*on_small(f"{SOLVE} --nodes 2 --out out/p.npz --overwrite"))
    assert len(load_plan("out/p.npz").weights) == 2
    assert sorted(contents("out")) == ["notes.txt", "p.npz"]


@pytest.mark.parametrize("nodes", ["2", "auto"])
def test_resume_says_once_that_there_is_nothing_and_then_goes_on_in_place(cli, nodes):
    solve = on_small(f"{SOLVE} --nodes {nodes} --out p.npz --resume")
    assert cli(*solve).err.count("Nothing to resume") == 1
    before = contents()
    assert "resume" not in cli(*solve).err
    assert contents().keys() == before.keys()


def test_resuming_the_choice_of_nodes_keeps_an_unrelated_plan(cli):
    shutil.copy(DATA / "plan-1.npz", "p.npz")
    assert "Moved the earlier p.npz" in cli(*on_small(f"{AUTO} --out p.npz --resume")).err
    assert contents()["replaced-1/p.npz"] == (DATA / "plan-1.npz").read_bytes()


@pytest.mark.parametrize(
    "write",
    [
        lambda path: ocp.solve_swarm(SMALL, [], search_steps=0, max_iterations=0, checkpoint=path),
        lambda path: load_plan(DATA / "plan-1.npz").save(path),
        lambda path: load_policy(DATA / "policy-1.npz").save(path),
    ],
    ids=["solve_swarm", "plan", "policy"],
)
def test_functions_keep_the_same_rule(write, caplog):
    write_text("x.npz", "earlier")
    with held_by_another_thread(Path("x.npz")), pytest.raises(ValueError, match="in use"):
        write("x.npz")
    write("x.npz")
    assert sorted(contents()) == ["replaced-1/x.npz", "x.npz"]
    assert contents()["replaced-1/x.npz"] == b"earlier"
    assert "replaced-1" in caplog.text


def test_a_solve_holds_its_lock_while_it_works():
    refusals = []

    def intrude(*_):
        with ThreadPoolExecutor(1) as other:
            refusals.append(other.submit(claim(Path("x.npz")).__enter__).exception())

    write_text("x.npz", "earlier")
    settings = {"search_steps": 1, "max_iterations": 0, "progress": intrude}
    ocp.solve_swarm(SMALL, [], checkpoint="x.npz", force=True, **settings)
    assert "in use" in str(refusals[0])
    assert list(contents()) == ["x.npz"]


def test_runs_that_start_together_get_folders_of_their_own():
    together = Barrier(8)

    def run(_):
        together.wait()
        with new_folder(Path("runs/evaluate")) as folder:
            together.wait()
            return folder.name

    with ThreadPoolExecutor(8) as pool:
        assert sorted(pool.map(run, range(8))) == [f"evaluate-{n}" for n in range(1, 9)]


def test_each_replacement_is_kept():
    for version in "abc":
        with claim(Path("x")):
            write_text("x", "unfinished")
            write_text("x", version)
    assert contents() == {"x": b"c", "replaced-1/x": b"a", "replaced-2/x": b"b"}


@posix_only
def test_a_link_that_is_moved_aside_still_leads_to_its_file():
    write_text("real", "old")
    Path("x").symlink_to("real")
    with claim(Path("x")):
        write_text("x", "new")
    assert contents() == {"x": b"new", "replaced-1/x": b"old", "real": b"old"}


@posix_only
def test_a_lock_holds_under_another_spelling_of_the_path():
    Path("out").mkdir()
    Path("link").symlink_to("out")
    with held_by_another_thread(Path("out/x")), pytest.raises(ValueError, match="in use"):
        claim(Path("link/x").absolute()).__enter__()


@pytest.mark.slow
def test_a_killed_process_leaves_no_lock():
    hold = (
        "import pathlib, swarm_gym.storage.claims as c\n"
        "with c.claim(pathlib.Path('x')): print(flush=True); input()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", hold], **pipes) as holder:
        holder.stdout.readline()
        with pytest.raises(ValueError, match="x is in use"):
            claim(Path("x")).__enter__()
        holder.kill()
    with claim(Path("x")):
        write_text("x", "mine")
    assert contents() == {"x": b"mine"}


@posix_only
@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK])
def test_a_file_system_without_locks_gives_a_note_and_the_work_goes_on(monkeypatch, caplog, code):
    def refuse(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr("fcntl.flock", refuse)
    with claim(Path("x")):
        write_text("x", "done")
    assert "Cannot lock x" in caplog.text
    assert contents() == {"x": b"done"}


@posix_only
def test_another_users_lock_is_respected(monkeypatch):
    with claim(Path("x")):
        assert Path(".x.run-lock").stat().st_mode & 0o666 == 0o666

    def deny(*_, **__):
        raise PermissionError(errno.EACCES, os.strerror(errno.EACCES))

    Path(".x.run-lock").touch()
    monkeypatch.setattr("filelock.FileLock.acquire", deny)
    with pytest.raises(ValueError, match="in use by another user's run"):
        claim(Path("x")).__enter__()
    assert Path(".x.run-lock").exists()


def test_a_full_disk_names_the_file_and_loses_nothing(monkeypatch):
    def fill(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    write_text("results.json", "earlier")
    monkeypatch.setattr("os.fsync", fill)
    with pytest.raises(OSError, match=r"space.*results\.json"):
        write_text("results.json", "later")
    assert contents() == {"results.json": b"earlier"}


@posix_only
def test_more_locks_than_the_allowance_of_open_files(request, caplog):
    import resource

    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    request.addfinalizer(lambda: resource.setrlimit(resource.RLIMIT_NOFILE, limits))
    resource.setrlimit(resource.RLIMIT_NOFILE, (256, limits[1]))
    with ExitStack() as stack:
        for seed in range(300):
            stack.enter_context(claim(Path(f"seed-{seed}")))
        assert len(os.listdir()) == 300
    assert not caplog.text
