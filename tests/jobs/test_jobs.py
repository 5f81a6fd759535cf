"""Workers and a real Dask cluster on loopback give the local results."""

import os
import re
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, suppress
from pathlib import Path

import dask
import pytest
from distributed import Client, LocalCluster
from distributed.security import Security
from support.common import ROOT, SMALL, SMALL_TOML, posix_only, run_python

from swarm_gym.benchmark import compare
from swarm_gym.jobs import make_executor, run_jobs

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    """Two worker processes, each in a folder of its own that holds none of the user's files."""
    with ExitStack() as stack:
        local = LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0")
        address = stack.enter_context(local).scheduler_address
        command = [sys.executable, "-m", "distributed.cli.dask_worker", address, "--no-nanny"]
        command += ["--nthreads", "1", "--host", "127.0.0.1", "--no-dashboard"]
        workers = []
        for _ in range(2):
            folder = tmp_path_factory.mktemp("worker")
            workers.append(stack.enter_context(subprocess.Popen(command, cwd=folder)))
            stack.callback(workers[-1].kill)
        with Client(address) as client:
            client.wait_for_workers(2, timeout=120)
        yield address, workers


@pytest.mark.parametrize(
    ("command", "extract"),
    [
        ("evaluate cage plan.npz --episodes 600", lambda d: [r["cost"] for r in d["results"]]),
        ("sweep --uncertain d0,h0 --search-steps 5 --max-iterations 2", lambda d: d["sweeps"]),
        ("train --steps 1000 --seeds 2", lambda d: [run["validation_cost"] for run in d["runs"]]),
    ],
    ids=["evaluate", "sweep", "train"],
)
def test_results_equal_the_local_ones(cli, cluster, command, extract):
    Path("plan.npz").write_bytes(SMALL_TOML.with_name("plan-1.npz").read_bytes())
    local, pooled, remote = (
        extract(cli.json(*command.split(), "--scenario", SMALL_TOML, *where))
        for where in ([], ["--workers", 2], ["--scheduler", cluster[0]])
    )
    assert local == pooled == remote


def test_dask_plays_a_named_module_as_it_is_now(cluster):
    program = (
        "import sys; from swarm_gym import jobs; from swarm_gym.common.importing import *\n"
        "with jobs.make_executor(scheduler=sys.argv[1]) as executor:\n"
        "    print(*set(jobs.run_jobs(import_named('mine:value'), [()] * 8, executor)))"
    )
    Path("mine.py").write_text("def value():\n    import sibling\n    return sibling.VALUE")
    for value in ("1", "22"):
        Path("sibling.py").write_text(f"VALUE = {value}")
        assert run_python("-P", "-c", program, cluster[0]).stdout.split() == [value]


@posix_only
def test_the_manuals_key_admits_us_and_nobody_else(monkeypatch):
    monkeypatch.setattr("swarm_gym.jobs.CONNECT_SECONDS", 2)
    (script,) = re.findall(r"```sh\n(.*?)```", (ROOT / "docs/running.md").read_text("utf-8"), re.S)

    def make_key(home):
        home.mkdir()
        subprocess.run(["sh", "-ec", script], env=os.environ | {"HOME": str(home)}, check=True)
        written = dask.config.collect([str(home / ".swarm-gym-dask")], {})
        return {"distributed": dask.config.merge(dask.config.config, written)["distributed"]}

    ours, theirs = make_key(Path("ours").absolute()), make_key(Path("theirs").absolute())
    # They trust our scheduler, so any refusal is the scheduler's own.
    theirs["distributed"]["comm"]["tls"]["ca-file"] = ours["distributed"]["comm"]["tls"]["ca-file"]
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "processes": False}
    with dask.config.set(ours):
        security = Security(require_encryption=True)
        with LocalCluster(n_workers=1, security=security, protocol="tls://", **loopback) as local:
            address = local.scheduler_address
            with make_executor(scheduler=address) as executor:
                assert run_jobs(abs, [(-1,)], executor) == [1]
            with dask.config.set(theirs), pytest.raises(ValueError, match="No Dask scheduler"):
                make_executor(scheduler=address).__enter__()


def test_losing_a_worker_loses_no_result(cluster):
    address, workers = cluster

    def kill_one(_, done, total):
        if done == 2:
            workers[0].kill()

    with make_executor(scheduler=address) as executor:
        remote = compare({"mpc": "mpc"}, SMALL, 64, executor=executor, progress=kill_one)
    assert workers[0].poll() is not None
    assert (
        remote["results"][0]["costs"] == compare({"mpc": "mpc"}, SMALL, 64)["results"][0]["costs"]
    )


def test_a_lost_scheduler_is_a_clear_error():
    local = LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0")
    address = local.scheduler_address

    def jobs():
        yield (-1,)
        local.close()

    with (
        pytest.raises(ConnectionError, match=f"Lost the Dask scheduler at {address}"),
        make_executor(scheduler=address) as executor,
    ):
        run_jobs(abs, jobs(), executor)


def test_a_missing_scheduler_is_a_clear_error(cli, monkeypatch):
    monkeypatch.setattr("swarm_gym.jobs.CONNECT_SECONDS", 0.5)
    with socket.socket() as reserved:  # ours, and not listening
        reserved.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{reserved.getsockname()[1]}"
        assert "No Dask scheduler" in cli("evaluate", "cage", "--scheduler", address, code=2).err


def work_until_stopped():
    try:
        Path("began").touch()
        while True:
            time.sleep(0.01)
    finally:
        Path("saved").touch()


def interrupt():
    while not Path("began").exists():
        time.sleep(0.05)
    raise KeyboardInterrupt


def test_a_worker_saves_when_it_is_stopped():
    with suppress(KeyboardInterrupt), make_executor(2) as executor:
        run_jobs(lambda job: job(), [(work_until_stopped,), (interrupt,)], executor)
    assert Path("saved").exists()
