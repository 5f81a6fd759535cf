import importlib
import inspect
import json
import sys
import zipfile
from pathlib import Path

import pytest
from support.common import DATA, ROOT, SMALL, SMALL_TOML, run_python

from swarm_gym import load_plan, load_policy
from swarm_gym.benchmark.comparison import EPISODES
from swarm_gym.gradients.batch import DEFAULT_SHARE
from swarm_gym.ocp.planning.sweep import BUDGET, POINTS

ON_SMALL = "--scenario", SMALL_TOML


@pytest.mark.slow
def test_evaluate_prints_only_json_on_standard_output():
    done = run_python("-m", "swarm_gym", "evaluate", "hold", "cage", "--episodes", "64", "--json")
    hold, cage = json.loads(done.stdout)["results"]
    assert (hold["name"], cage["name"]) == ("hold", "cage")
    assert cage["cost_low"] < cage["cost"] < cage["cost_high"] < 0.2 < 0.99 < hold["cost"]
    assert "evaluate" in done.stderr


@pytest.mark.slow
def test_evaluate_takes_a_users_function_and_prints_names_as_text(cli):
    Path("mine.py").write_text("def act(observation):\n    print('noise')\n    return [0] * 9\n")
    Path("[bold]x.npz").write_bytes((DATA / "plan-1.npz").read_bytes())
    mine, hold = cli.json("evaluate", "mine:act", "hold", *ON_SMALL, "--episodes", 4)["results"]
    assert mine["cost"] == hold["cost"]
    assert "[bold]x.npz" in cli("evaluate", "[bold]x.npz", *ON_SMALL, "--episodes", 4).out
    assert len(list(Path("runs").glob("evaluate-*/report.html"))) == 2


@pytest.mark.slow
def test_solve_then_check(cli):
    solve = "solve", *ON_SMALL, "--uncertain", "d0", "--search-steps", 5, "--out", "p.npz"
    solved = cli.json(*solve, "--nodes", 3, "--max-iterations", 2)
    assert (solved["status"], solved["converged"], solved["nodes"]) == ("iteration_limit", False, 3)
    checked = cli.json("check", "p.npz", "--plot", "h.png")
    assert checked["cost"] == pytest.approx(solved["cost"], rel=1e-12)
    assert Path("h.png").stat().st_size > 1000
    assert "p.npz exists" in cli(*solve, code=2).err
    assert (
        cli.json(*solve, "--nodes", 3, "--max-iterations", 9, "--resume")["cost"] < solved["cost"]
    )
    assert "fails" in cli("check", "cage", "--uncertain", "d0", "--strict", code=1).out


@pytest.mark.slow
def test_solve_chooses_its_nodes(cli):
    arguments = "--uncertain", "lambda_A", "--nodes", "auto", "--search-steps", 20
    solved = cli.json("solve", *ON_SMALL, *arguments)
    assert solved["nodes_settled"]
    assert len(load_plan(solved["path"]).weights) == solved["nodes"]


def test_sweep_shows_the_nominal_plan_failing_away_from_its_theta(cli):
    (h0,) = cli.json("sweep", "--uncertain", "h0", "--points", 9)["sweeps"]
    assert h0["costs"]["nominal"][4] < 1e-6 < 0.01 < h0["costs"]["nominal"][0]
    assert h0["mean_costs"]["robust"] < h0["mean_costs"]["nominal"] / 10


def test_sensitivity_ranks_every_parameter(cli):
    ranking = cli.json("sensitivity", "cage", "--samples", 16, "--out", "s")["parameters"]
    assert sorted(row["name"] for row in ranking) == sorted(SMALL.prior)
    assert ranking[0]["effect"] > 10 * ranking[-1]["effect"] > 0
    assert Path("s/sensitivity.png").exists()


@pytest.mark.parametrize(
    ("command", "size", "rows"),
    [("sweep", "--points", "sweeps"), ("sensitivity", "--samples", "parameters")],
)
def test_outputs_keep_everything_that_format_1_had(cli, command, size, rows):
    old = json.loads((DATA / f"{command}-1.json").read_text())
    new = cli.json(command, "cage", *ON_SMALL, "--uncertain", "h0", size, 4)
    assert new.keys() >= old.keys()
    for key, value in old[rows][0].items():
        expected = (
            {"cage": pytest.approx(value["cage"])}
            if isinstance(value, dict)
            else pytest.approx(value)
        )
        assert new[rows][0][key] == expected


@pytest.mark.slow
def test_the_demo_runs_every_stage(cli):
    results = cli.json("demo", *ON_SMALL, "--budget", 0.05)
    cost = {row["name"]: row["cost"] for row in results["results"]}
    assert cost["robust"] < cost["cage"] / 5
    assert cost["ppo"] < cost["ppo-untrained"]
    assert "Hamiltonian" in Path(results["report"]).read_text(encoding="utf-8")
    assert load_policy("runs/demo-1/ppo/seed-0/best.npz").scenario == SMALL


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("evaluate cgae", "Did you mean 'cage'"),
        ("evaluate cage --env SwarmDefence-v0", "Did you mean 'SwarmDefense-v0'"),
        ("evaluate cage --episodes 0", "episodes must be at least 2"),
        ("evaluate missing.zip", "Cannot read missing.zip"),
        ("evaluate nowhere:act", "Cannot import nowhere:act"),
        ("evaluate cage --out bad.toml", "bad.toml is a file"),
        ("evaluate guided --env SwarmDefenseBoids-v0", "shipped only for SwarmDefense-v0"),
        ("evaluate guided --env SwarmDefenseHard-v0", "is for defenders = 10, not 5"),
        ("evaluate cage --env SwarmDefense-v0 --scenario bad.toml", "not both"),
        ("solve --uncertain alhpa", "Did you mean 'alpha'"),
        ("solve --nodes many", "--nodes must be"),
        ("solve --objective cvar --rule sparse --nodes 2", "positive weights"),
        ("solve --backend symbolic", "at most 40"),
        ("solve --resume", "needs --out"),
        ("solve --seed -1", "--seed must be at least 0"),
        ("train --algorithm dqn", "Unknown algorithm"),
        ("render cage --out x.avi", "Unknown file type"),
        ("render cage --out x.png --theta h0", "NAME=NUMBER"),
        ("render cage --out x.png --theta h0=-1", "h0 must be positive"),
        *(
            (f"{command} --scenario bad.toml", "bad.toml: Unknown scenario key 'horizn'")
            for command in ("demo", "solve", "check", "train", "evaluate", "sweep", "sensitivity")
        ),
    ],
)
def test_bad_input_gives_one_message_and_writes_nothing(cli, arguments, cause):
    Path("bad.toml").write_text("horizn = 3")
    printed = cli(*arguments.split(), code=2)
    assert cause in printed.err
    assert (printed.out, printed.err.count("\n")) == ("", 1)
    assert [path.name for path in Path().iterdir()] == ["bad.toml"]


@pytest.mark.parametrize(
    ("command", "defaults"),
    [
        ("solve", {"share": DEFAULT_SHARE}),
        ("check", {"share": DEFAULT_SHARE}),
        ("sweep", BUDGET | {"points": POINTS}),
        ("evaluate", {"episodes": EPISODES}),
    ],
)
def test_defaults_equal_the_librarys(command, defaults):
    # The commands restate them, so that --help need not load CasADi and Numba.
    function = importlib.import_module(f"swarm_gym.cli.{command}").command
    parameters = inspect.signature(function).parameters
    assert {name: parameters[name].default for name in defaults} == defaults


def test_a_missing_extra_is_named(cli, monkeypatch):
    monkeypatch.setitem(sys.modules, "imageio_ffmpeg", None)
    assert "'video' extra" in cli("render", "cage", "--out", "x.mp4", code=2).err


def test_the_wheel_holds_one_package_with_its_data():
    run_python("-m", "hatchling", "build", "-t", "wheel", "-d", Path("dist").absolute(), cwd=ROOT)
    with zipfile.ZipFile(next(Path("dist").glob("*.whl"))) as wheel:
        names = wheel.namelist()
    assert {name.split("/")[0] for name in names if "dist-info" not in name} == {"swarm_gym"}
    assert "swarm_gym/policies/shipped/SwarmDefense-v0/robust.npz" in names
    assert "swarm_gym/benchmark/templates/replay.js" in names


@pytest.mark.parametrize("command", [[], ["evaluate"]])
def test_help_shows_no_value_after_a_flag(cli, command):
    shown = cli(*command, "--help").out
    assert "--help" in shown
    assert "bool" not in shown.lower()
