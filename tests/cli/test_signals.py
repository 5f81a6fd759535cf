"""SIGTERM does what Ctrl-C does: the work is saved, and no worker is left running."""

import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest
from support.common import SMALL_TOML, posix_only

from swarm_gym import load_plan
from swarm_gym.ocp.framework.ipopt import _PythonFunction

pytestmark = [pytest.mark.slow, posix_only]

# Jobs that run until they are stopped, and then take unequal times to save.
ENDLESS_JOBS = """
import pathlib, time
from swarm_gym.cli import app, _supervised, main
from swarm_gym.jobs import make_executor, run_jobs

def job(number):
    try:
        pathlib.Path(f"started-{number}").touch()
        while True:
            time.sleep(0.01)
    finally:
        time.sleep(0.2 + number)
        pathlib.Path(f"saved-{number}").touch()

def command():
    with make_executor(2) as executor:
        run_jobs(job, [(number,) for number in range(4)], executor)

if __name__ == "__main__":
    app.command("endless")(_supervised(command))
    main()
"""


@contextmanager
def running(*arguments, until):
    """A program in a process group of its own, once the files `until` exist."""
    with subprocess.Popen(
        [sys.executable, *map(str, arguments)],
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        # A shell's background jobs start with SIGINT ignored.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as program:
        try:
            while not all(map(os.path.exists, until)):
                assert program.poll() is None, program.stderr.read()
                time.sleep(0.05)
            yield program
        finally:
            with suppress(ProcessLookupError):
                os.killpg(program.pid, signal.SIGKILL)


def last_words(program):
    """Workers share the pipe, so it closes only once the last of them has ended."""
    return program.communicate(timeout=120)[1]


@pytest.mark.parametrize(
    ("send", "name", "code"),
    [
        ("killpg", "SIGINT", 130),
        ("kill", "SIGTERM", 130),
        ("killpg", "SIGTERM", 130),
        ("kill", "SIGKILL", -9),
    ],
)
def test_workers_save_and_end_with_their_parent(send, name, code):
    Path("endless.py").write_text(ENDLESS_JOBS)
    with running("endless.py", "endless", until=["started-0", "started-1"]) as program:
        getattr(os, send)(program.pid, getattr(signal, name))
        assert "Traceback" not in last_words(program)
    assert program.returncode == code
    assert sorted(path.name for path in Path().glob("s*-?")) == [
        *("saved-0", "saved-1", "started-0", "started-1")
    ]


def test_training_in_workers_saves_on_sigterm():
    arguments = "train", "--scenario", SMALL_TOML, "--seeds", 2, "--workers", 2, "--steps", 10**9
    checkpoints = [Path(f"runs/train-1/seed-{seed}/checkpoint.zip") for seed in (0, 1)]
    with running("-m", "swarm_gym", *arguments, until=checkpoints) as trainer:
        before = [path.read_bytes() for path in checkpoints]
        trainer.terminate()
        assert "--out runs/train-1 --resume" in last_words(trainer)
    assert trainer.returncode == 130
    assert not {path.read_bytes() for path in checkpoints} & set(before)
    assert not list(Path("runs").rglob(".*"))


def test_a_background_job_hears_sigterm_inside_ipopt(cli, monkeypatch, request):
    inherited = signal.signal(signal.SIGINT, signal.SIG_IGN)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, inherited))
    evaluate = _PythonFunction.eval

    def terminated(*arguments):  # where CasADi would swallow an exception
        signal.raise_signal(signal.SIGTERM)
        return evaluate(*arguments)

    monkeypatch.setattr(_PythonFunction, "eval", terminated)
    arguments = "--scenario", SMALL_TOML, "--uncertain", "none", "--search-steps", 0
    cli("solve", *arguments, "--out", "plan.npz", code=130)
    assert load_plan("plan.npz").status == "interrupted"


@pytest.mark.parametrize("phase", ["search", "ipopt"])
def test_solve_keeps_its_plan_on_sigterm(cli, monkeypatch, phase):
    def terminate(message):
        if message.startswith(phase):
            signal.raise_signal(signal.SIGTERM)
            signal.raise_signal(signal.SIGTERM)

    monkeypatch.setattr("swarm_gym.cli.output.note", terminate)
    arguments = "--scenario", SMALL_TOML, "--uncertain", "none", "--search-steps", 3
    assert "Interrupted" in cli("solve", *arguments, "--out", "plan.npz", code=130).err
    assert load_plan("plan.npz").status == "interrupted"
