"""Controls from other solvers are read exactly, or refused with the cause."""

import io
import warnings
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse
from scipy.io import savemat
from support.common import DATA, SMALL, SMALL_TOML, random_controls

from swarm_gym import load_plan, load_policy, simulate
from swarm_gym.policies.external.control_files import read_controls

SCENARIO = SMALL.replace(defenders=2)
CONTROLS = random_controls(SCENARIO).round(4)
WIDE = CONTROLS.reshape(8, 6)
STEPS = np.arange(8)
NAMES = ["x1", "y1", "z1", "x2", "y2", "z2"]
BY_AXIS = WIDE[:, [0, 3, 1, 4, 2, 5]]
LONG = np.array([[step, k + 1, *CONTROLS[step, k]] for k in range(2) for step in STEPS])


def text(table=WIDE, separator=",", header=(), style="%g"):
    stream = io.StringIO()
    np.savetxt(stream, table, style, separator, header=separator.join(header), comments="")
    return stream.getvalue()


def saved(name, content):
    if isinstance(content, np.ndarray):
        np.save(name, content)
    elif isinstance(content, dict):
        savemat(name, content) if name.endswith(".mat") else np.savez(name, **content)
    else:
        Path(name).write_bytes(content.encode() if isinstance(content, str) else content)
    return Path(name)


READABLE = {
    "plain.npy": CONTROLS,
    "wide.npy": WIDE,
    "casadi.npy": WIDE.T,
    "matlab order.npy": CONTROLS.transpose(2, 1, 0),
    "by defender.npy": CONTROLS.transpose(1, 0, 2),
    "rotated.npy": CONTROLS.transpose(1, 2, 0),
    "batch.npy": CONTROLS[None],
    "one.npz": {"solution": CONTROLS, "cost": 0.1},
    "named.mat": {"U": WIDE.T, "velocity": -WIDE.T, "note": "text"},
    "struct.mat": {"sol": {"t": STEPS, "u": CONTROLS}},
    "ascii.mat": text(separator="   ", style="%15.7e"),
    "plain.csv": text(),
    "columns.csv": text(WIDE.T),
    "header.CSV": text(header=NAMES),
    "comment.txt": "# " + text(separator=" ", header=NAMES),
    "time.csv": text(np.c_[STEPS, WIDE], header=["t", *NAMES]),
    "time last, reversed.csv": text(np.c_[WIDE, STEPS + 1][::-1], header=[*NAMES, "time"]),
    "steps left.csv": text(np.c_[STEPS, 8 - STEPS, WIDE], header=["step", "steps_left", *NAMES]),
    "to go.csv": text(np.c_[8 - STEPS, WIDE], header=["time to go", *NAMES]),
    "shuffled.csv": text(
        np.c_[STEPS, STEPS * 3 % 8, WIDE[STEPS * 3 % 8]], header=["", "t", *NAMES]
    ),
    "long, left.csv": text(
        LONG * [-1, 1, 1, 1, 1] + [8, 0, 0, 0, 0], header=["remaining", "k", *"xyz"]
    ),
    "ddot.csv": text(BY_AXIS, header=[f"{axis}ddot{k}" for axis in "xyz" for k in (1, 2)]),
    "ddot, units.csv": "xacc1,xacc2,yacc1,yacc2,zacc1,zacc2\n" + text(BY_AXIS, header=["m/s2"] * 6),
    "brackets.csv": text(
        CONTROLS[..., ::-1].reshape(8, 6), header=[f"accel ({a})" for a in "zyxzyx"]
    ),
    "max.csv": text(BY_AXIS, header=[f"max_accel{a}_{k}" for a in "XYZ" for k in ("lazy", "busy")]),
    "sparse.mat": {"u": sparse.csc_matrix(WIDE), "u0": 0 * WIDE},
    "struct array.mat": {"runs": np.array([(WIDE,), (0.0,)], [("u", object)]), "u0": 0 * WIDE},
    "settings.npz": {"u": CONTROLS, "settings": {"tolerance": 1e-8}},
    "pandas.csv": text(np.c_[STEPS, WIDE], header=["", *"012345"]),
    "pandas, no index.csv": text(header="012345"),
    "r.txt": text(np.c_[STEPS + 1, WIDE], " ", [f'"{name}"' for name in NAMES]),
    "by axis.csv": text(BY_AXIS, header=sorted(f"u_{n}" for n in NAMES)),
    "reordered.csv": text(WIDE[:, ::-1], header=[f"{n} (m/s2)" for n in NAMES[::-1]]),
    "units.csv": "x1,x2,y1,y2,z1,z2\n" + text(BY_AXIS, header=["m/s2"] * 6),
    "remarks.csv": text(header=NAMES).replace("\n", ",checked\n"),
    "long.csv": text(LONG, header=["step", "defender", "ux", "uy", "uz"]),
    "german.csv": "sep=;\r\n" + text(separator=";").replace(".", ",").replace("\n", ";\r\n"),
    "quoted.csv": text(style='"%g"').replace(".", ","),
    "tabs.tsv": text(separator="\t").replace(".", ",").encode("utf-16"),
    "spaces.dat": text(separator=" ").replace(".", ","),
    "titled.csv": f"Lösung, 3\n2024\n,,,\n{text(header=NAMES)}\n,,,,,\n".encode("cp1252"),
    "marked.csv": text().replace("-", "−").replace("\n", "\r\r").encode("utf-8-sig"),
    "fortran.dat": text(separator=" ", style="%.4E").replace("E", "D"),
}


@pytest.mark.parametrize("name", READABLE)
def test_controls_are_read_as_people_save_them(name):
    assert np.array_equal(read_controls(saved(name, READABLE[name]), SCENARIO)[0], CONTROLS)


REFUSED = {
    "flat.npy": (CONTROLS.ravel(), "does not show the order"),
    "stacked.csv": (text(CONTROLS.reshape(-1, 3)), "does not show the order"),
    "final time.csv": (text(np.r_[WIDE, WIDE[:1]]), "drop the last row"),
    "other.npy": (np.zeros((45, 10, 3)), r"does not fit.*\(8, 2, 3\)"),
    "strong.npy": (CONTROLS * 0 + 1.001, "reach 1.001"),
    "nan.npy": (CONTROLS * np.nan, "must be finite"),
    "objects.npy": (np.array([print]), "not an array of plain numbers"),
    "two.mat": ({"a": WIDE, "b": WIDE}, r"'a' \(8, 6\), 'b' \(8, 6\).*'controls'"),
    "states.mat": ({"u": WIDE[1:], "x": WIDE}, "7 rows of 6"),
    "hdf5.mat": (b"MATLAB 7.3 MAT-file", "-v7"),
    "cut.mat": (b"MATLAB 5.0 MAT-file", "cut off"),
    "empty.csv": ("\n", "no numbers"),
    "gap.csv": (text().replace(f"{WIDE[0, 2]:g}", ""), "line 1, column 3: '' is not"),
    "word.csv": (text().replace(f"{WIDE[3, 1]:g}", "n/a"), "line 4, column 2: 'n/a'"),
    "error.csv": (text().replace(f"{WIDE[0, 0]:g}", "#DIV/0!"), "line 1, column 1: '#DIV/0!'"),
    "ragged.csv": (text() + "0,0\n", "line 9 has 2 numbers"),
    "commas twice.csv": (text().replace(".", ","), "8 rows of 12"),
    "other times.csv": (text(np.c_[STEPS / 10, WIDE]), "8 rows of 7"),
    "axes.csv": (text(header=[*NAMES[:5], "x3"]), "an x, a y and a z"),
    "repeated.csv": (text(np.r_[LONG[:-1], LONG[:1]]), "more than one row"),
    "countdown.csv": (text(np.c_[8 - STEPS, WIDE]), "counts down"),
    "two counters.csv": (text(np.c_[STEPS, 8 - STEPS, WIDE]), "disagree on the order"),
    "two runs.mat": (
        {"runs": np.array([(WIDE,), (-WIDE,)], [("u", object)]), "u0": WIDE},
        r"runs\(1\).u.*runs\(2\).u",
    ),
    "axes apart.mat": ({"u": {"x": WIDE[:, :2], "y": WIDE[:, 2:4]}, "u0": WIDE}, "u.x.*u.y"),
    "objects.npz": ({"u": {"x": 1}, "u0": WIDE}, "holds Python objects"),
    "huge.csv": ("0," * 600_000, "far too long"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_what_cannot_be_read_is_named(name):
    content, cause = REFUSED[name]
    with pytest.raises(ValueError, match=f"^{name}: .*{cause}"):
        load_policy(saved(name, content), SCENARIO)


def test_equal_lengths_are_not_guessed_at():
    with pytest.raises(ValueError, match=r"could be \(defender, axis, step\) or"):
        load_policy(saved("u.npy", np.zeros((3, 3, 8))), SMALL)
    square = SCENARIO.replace(horizon=6)
    with pytest.raises(ValueError, match="Add a header"):
        load_policy(saved("u.csv", text(WIDE[:6])), square)
    controls = read_controls(saved("u.csv", text(WIDE[:6], header=NAMES)), square).controls
    assert np.array_equal(controls, CONTROLS[:6])


def test_what_was_assumed_is_said():
    with pytest.warns(UserWarning, match="taken as x, y and z for each defender in turn"):
        load_policy(saved("u.csv", text(header=["north", "east", "up"] * 2)), SCENARIO)
    with pytest.warns(UserWarning, match="is read from 'u0'"):
        load_policy(saved("u.npz", {"u0": WIDE, "best": WIDE[1:]}), SCENARIO)
    with warnings.catch_warnings(action="error"):
        for name in ("plain.csv", "ddot.csv", "pandas.csv", "named.mat"):
            load_policy(saved(name, READABLE[name]), SCENARIO)


def test_a_solvers_slack_at_the_bounds_is_clipped():
    assert read_controls(saved("u.npy", CONTROLS * 0 + 1 + 1e-8), SCENARIO)[0].max() == 1


def test_a_plan_under_another_suffix_is_still_a_plan():
    assert load_policy(saved("plan.dat", (DATA / "plan-1.npz").read_bytes())).plan.cost > 0


def test_load_plan_says_what_to_use_instead():
    with pytest.raises(ValueError, match=r"u\.csv is not a plan.*load_policy"):
        load_plan(saved("u.csv", text()))


def test_the_commands_take_bare_controls(cli):
    controls, on_small = load_plan(DATA / "plan-1.npz").controls, ("--scenario", SMALL_TOML)
    saved("u.csv", text(controls.reshape(8, 9), style="%.17g"))
    rows = cli.json("evaluate", "u.csv", DATA / "plan-1.npz", *on_small, "--episodes", 2)["results"]
    assert rows[0]["cost"] == rows[1]["cost"]
    nominal = *on_small, "--uncertain", "none"
    cost = simulate(SMALL, controls, [{}]).cost[0]
    assert cli.json("check", "u.csv", *nominal)["cost"] == pytest.approx(cost, rel=1e-9)
    unmoved = "--initial", "u.csv", "--search-steps", 0, "--max-iterations", 0
    assert cli.json("solve", *nominal, *unmoved)["cost"] == pytest.approx(cost, rel=1e-9)
