"""No result is lost: each command claims its files."""

import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from support.common import DATA, SMALL, SMALL_TOML, posix_only

from swarm_gym import load_plan, load_policy, ocp
from swarm_gym.storage.files import write_text
from swarm_gym.storage.runs import claim_file, locked

SOLVE = "solve --uncertain h0 --initial cage --search-steps 0 --max-iterations 0"
AUTO = f"{SOLVE} --nodes auto"
# Each command at its smallest, and what it writes into out/.
WRITERS = {
    "evaluate": ("evaluate cage --episodes 2 --out out", ["results.json", "report.html"]),
    "check": ("check cage --uncertain none --plot out/h.png", ["h.png"]),
    "demo": (
        "demo --budget 0.001 --out out",
        ["results.json", "robust.npz", "ppo/run.json", "untrained/seed-0/checkpoint.zip"],
    ),
    "render": ("render cage --out out/x.png", ["x.png"]),
    "sweep": ("sweep cage --uncertain h0 --points 2 --out out", ["sweep.json", "sweep.png"]),
    "sensitivity": (
        "sensitivity cage --uncertain h0 --samples 2 --out out",
        ["sensitivity.json", "sensitivity.png"],
    ),
}
REFUSERS = {
    "solve": (f"{SOLVE} --nodes 2 --out out/p.npz", ["p.npz"]),
    "auto": (f"{AUTO} --out out/p.npz", ["p.npz"]),
    "train": (
        "train --steps 0 --out out",
        ["run.json", "seed-0/checkpoint.zip", "seed-0/best.npz"],
    ),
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
    with locked(Path("out", names[0])):
        assert "in use by another run" in cli(*on_small(command), "--force", code=2).err
    assert contents("out") == before


@posix_only
@each(WRITERS | REFUSERS)
def test_a_dangling_link_is_found_before_the_work(cli, command, names):
    Path("out").symlink_to("unmounted")
    (line,) = cli(*on_small(command), code=2).err.splitlines()  # No progress came before it.
    assert "a link that leads nowhere" in line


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


@pytest.mark.parametrize("nodes", ["2", "auto"])
def test_resume_starts_from_nothing_and_then_goes_on_in_place(cli, nodes):
    solve = on_small(f"{SOLVE} --nodes {nodes} --out p.npz --resume")
    cli(*solve)
    before = contents()
    cli(*solve)
    assert "p.npz" in before
    assert contents().keys() == before.keys()


def test_resuming_the_choice_of_nodes_keeps_an_unrelated_plan(cli):
    shutil.copy(DATA / "plan-1.npz", "p.npz")
    assert "another" in cli(*on_small(f"{AUTO} --out p.npz --resume"), code=2).err
    assert contents() == {"p.npz": (DATA / "plan-1.npz").read_bytes()}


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
    with locked(Path("x.npz")), pytest.raises(ValueError, match="in use"):
        write("x.npz")
    write("x.npz")
    assert sorted(contents()) == ["replaced-1/x.npz", "x.npz"]
    assert contents()["replaced-1/x.npz"] == b"earlier"
    assert "replaced-1" in caplog.text


def test_a_solve_holds_its_lock_while_it_works():
    refusals = []

    def intrude(*_):
        with ThreadPoolExecutor(1) as other:
            refusals.append(other.submit(claim_file("x.npz").__enter__).exception())

    write_text("x.npz", "earlier")
    settings = {"search_steps": 1, "max_iterations": 0, "progress": intrude}
    ocp.solve_swarm(SMALL, [], checkpoint="x.npz", force=True, **settings)
    assert "in use" in str(refusals[0])
    assert list(contents()) == ["x.npz"]
