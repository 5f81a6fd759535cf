"""Controls from other solvers are read exactly, or refused with the cause."""

import io
from pathlib import Path

import numpy as np
import pytest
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
    "one.npz": {"solution": CONTROLS},
    "named.npz": {"u": CONTROLS, "cost": 0.1},
    "named.mat": {"U": WIDE, "velocity": -WIDE, "note": "text"},
    "cube.mat": {"controls": CONTROLS},
    "ascii.mat": text(separator="   ", style="%15.7e"),
    "plain.csv": text(),
    "header.CSV": text(header=NAMES),
    "comment.txt": "# " + text(separator=" ", header=NAMES),
    "time.csv": text(np.c_[STEPS, WIDE], header=["t", *NAMES]),
    "compass.csv": text(header=["north", "east", "up"] * 2),
    "units.csv": "x1,x2,y1,y2,z1,z2\n" + text(BY_AXIS, header=["m/s2"] * 6),
    "by axis.csv": text(BY_AXIS, header=sorted(f"u_{n}" for n in NAMES)),
    "ddot.txt": "# " + text(BY_AXIS, " ", [f"{a}ddot{k}" for a in "xyz" for k in (1, 2)]),
    "max.csv": text(CONTROLS[..., ::-1].reshape(8, 6), header=[f"max ({a})" for a in "ZYXZYX"]),
    "reordered.csv": text(WIDE[:, ::-1], header=[f"{n} (m/s2)" for n in NAMES[::-1]]),
    "remarks.csv": text(header=NAMES).replace("\n", ",checked\n"),
    "pandas.csv": text(np.c_[STEPS, WIDE], header=["", *"012345"]),
    "pandas, no index.csv": text(header="012345"),
    "r.txt": text(np.c_[STEPS + 1, WIDE], " ", [f'"{name}"' for name in NAMES]),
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
    assert np.array_equal(read_controls(saved(name, READABLE[name]), CONTROLS.shape), CONTROLS)


REFUSED = {
    "flat.npy": (CONTROLS.ravel(), r"shape \(48,\)"),
    "stacked.csv": (text(CONTROLS.reshape(-1, 3)), r"shape \(16, 3\)"),
    "casadi.npy": (WIDE.T, "Transpose it"),
    "by defender.npy": (CONTROLS.transpose(1, 0, 2), r"\(step, defender, axis\)"),
    "axes.csv": (text(header=[*NAMES[:5], "x3"]), "an x, a y and a z"),
    "numbers.csv": (text(header=[f"u{k}" for k in "135246"]), "another order"),
    "struct.mat": ({"sol": {"u": CONTROLS}}, "'sol' has shape"),
    "final time.csv": (text(np.r_[WIDE, WIDE[:1]]), "drop the last row"),
    "other.npy": (np.zeros((45, 10, 3)), r"has shape.*\(8, 2, 3\)"),
    "strong.npy": (CONTROLS * 0 + 1.001, "reach 1.001"),
    "nan.npy": (CONTROLS * np.nan, "must be finite"),
    "objects.npy": (np.array([print]), "plain numbers"),
    "two.mat": ({"a": WIDE, "b": WIDE}, "'a', 'b'.*'controls'"),
    "states.mat": ({"u": WIDE[1:], "x": WIDE}, r"\(7, 6\)"),
    "hdf5.mat": (b"MATLAB 7.3 MAT-file", "-v7"),
    "cut.mat": (b"MATLAB 5.0 MAT-file", "cut off"),
    "empty.csv": ("\n", "no table of numbers"),
    "gap.csv": (text().replace(f"{WIDE[0, 2]:g}", ""), "line 1, column 3: '' is not"),
    "word.csv": (text().replace(f"{WIDE[3, 1]:g}", "n/a"), "line 4, column 2: 'n/a'"),
    "error.csv": (text().replace(f"{WIDE[0, 0]:g}", "#DIV/0!"), "line 1, column 1: '#DIV/0!'"),
    "ragged.csv": (text() + "0,0\n", "line 9 has 2 numbers"),
    "commas twice.csv": (text().replace(".", ","), r"\(8, 12\)"),
    "other times.csv": (text(np.c_[STEPS / 10, WIDE]), r"\(8, 7\)"),
    "countdown.csv": (text(np.c_[8 - STEPS, WIDE]), r"\(8, 7\)"),
    "huge.csv": ("0," * 600_000, "far too long"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_what_cannot_be_read_is_named(name):
    content, cause = REFUSED[name]
    with pytest.raises(ValueError, match=f"^{name}: .*{cause}"):
        load_policy(saved(name, content), SCENARIO)


def test_equal_lengths_are_not_guessed_at():
    square = SCENARIO.replace(horizon=6)
    with pytest.raises(ValueError, match="Add a header"):
        load_policy(saved("u.csv", text(WIDE[:6])), square)
    controls = read_controls(saved("u.csv", text(WIDE[:6], header=NAMES)), square.control_shape)
    assert np.array_equal(controls, CONTROLS[:6])


def test_a_solvers_slack_at_the_bounds_is_clipped():
    assert read_controls(saved("u.npy", CONTROLS * 0 + 1 + 1e-8), CONTROLS.shape).max() == 1


def test_a_plan_under_another_suffix_is_still_a_plan():
    assert load_policy(saved("plan.dat", (DATA / "plan-1.npz").read_bytes())).plan.cost > 0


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
