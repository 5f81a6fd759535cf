"""Defining a swarm model: what it means, what is refused, and how it is stored."""

import copy
import json
import math
import pickle
import sys
from pathlib import Path

import casadi as ca
import numba
import numpy as np
import pytest
from support.common import DATA, SMALL
from support.custom_models import LOPSIDED, POTENTIAL, morse

from swarm_gym import Prior, Scenario, SwarmModel, load_scenario, ocp
from swarm_gym.ocp.planning.symbolic.custom import _in_casadi
from swarm_gym.scenario import Constants, Group, Start
from swarm_gym.scenario.custom import expressions, force
from swarm_gym.scenario.custom.formula import ARITIES, MAX_STEPS
from swarm_gym.scenario.reader import to_table
from swarm_gym.sim.physics.models.custom import module_for
from swarm_gym.sim.simd.formulas import EMITTERS
from swarm_gym.sim.simd.memory import lanes, load, store
from swarm_gym.sim.simd.pack import lanewise

SPELLED = {"sub": "minus", "add": "plus", "mul": "times", "div": "rdivide", "pow": "power"}
SPELLED |= {name: f"logic_{name}" for name in ("and", "or", "not")}


def operation(name):
    if name == "if_else_zero":
        return lambda condition, a: ca.if_else(condition, a, 0)
    if name in ("sq", "twice", "neg", "inv"):
        return lambda a: ca.SX.unary(getattr(ca, f"OP_{name.upper()}"), a)
    return getattr(ca, SPELLED.get(name, name))


@pytest.mark.parametrize("name", ARITIES)
def test_each_operation_and_its_derivative_equal_casadis(name):
    def term(d, dv, r, theta):
        arguments = [d[0] * theta["k"] / r / 3 + 0.5, dv[1] + 0.3][: ARITIES[name]]
        return operation(name)(*arguments) * d / r**2.5 + dv / r**3

    (made,) = SwarmModel("one", {"k": 1}, between_attackers=term).forces().values()
    point, bar = np.array([0.3, -0.7, 0.4, 0.2, 0.5, -0.1, 1.1]), [1.0, -2.0, 0.5]
    z = ca.SX.sym("z", 7)
    direct = term(z[:3], z[3:6], ca.sqrt(ca.sumsqr(z[:3]) + 0.01), {"k": z[6]})
    expected = ca.Function(
        "f", [z], [ca.vertcat(direct, ca.gradient(ca.dot(direct, ca.DM(bar)), z))]
    )

    seeds = list(zip(made.components, map(expressions.number, bar), strict=True))
    offset_grad, slip_grad = force.motion_adjoint(seeds)
    theta_grad = expressions.pulled_back(seeds, [force.parameter(0)])
    outputs = [*made.components, *offset_grad, *slip_grad, *theta_grad]
    given = force.inputs_at(point[:3], point[3:6], 0.1, point[6:])
    wanted = pytest.approx(expected(point).full().ravel(), rel=1e-12, abs=1e-14)
    assert expressions.evaluate(outputs, given) == wanted
    in_casadi = expressions.evaluate(outputs, {k: ca.SX(v) for k, v in given.items()}, _in_casadi)
    assert [float(ca.evalf(value)) for value in in_casadi] == wanted

    mirror = force.inputs_at(-point[:3], -point[3:6], 0.1, point[6:])
    assert expressions.evaluate(made.mirrored, given) == pytest.approx(
        expressions.evaluate(made.components, mirror), rel=1e-12
    )


@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 2e-14), ("float32", 1e-6)])
def test_packs_compute_each_operation_as_numpy_does(dtype, tolerance):
    assert EMITTERS.keys() == expressions.OPERATIONS.keys()
    binary = {"where", *(name for name, arity in ARITIES.items() if arity == 2)}

    def emit(builder, pack, which, x, y):
        result = pack.vector(None)
        for index, (name, emitter) in enumerate(EMITTERS.items()):
            chosen = builder.fcmp_ordered("==", which, pack.vector([float(index)] * pack.lanes))
            value = emitter(builder, pack, *(x, y)[: 1 + (name in binary)])
            result = builder.select(chosen, value, result)
        return result

    pick = numba.extending.intrinsic(lambda _, which, x, y: (x(which, x, y), lanewise(emit)))

    @numba.njit
    def run(which, x, y, out):
        for j in range(0, len(x), lanes(x)):
            store(out, j, pick(which, load(x, j), load(y, j)))

    sizes = np.geomspace(1e-9, 80, 124)
    x = np.r_[sizes, -sizes, 0, 1, -1, 1e3, -1e3, np.inf, -np.inf, np.nan].astype(dtype)
    y, out = np.roll(x, 100), np.empty_like(x)
    for index, name in enumerate(EMITTERS):
        run(float(index), x, y, out)
        with np.errstate(all="ignore"):
            arguments = (x.astype(float), y.astype(float))[: 1 + (name in binary)]
            expected = expressions.OPERATIONS[name].compute(*arguments).astype(dtype)
        np.testing.assert_allclose(out, expected, tolerance, np.finfo(dtype).tiny, err_msg=name)


def _endless(d, dv, r, theta):
    for _ in range(MAX_STEPS):
        r = ca.sin(r)
    return r * d


@pytest.mark.parametrize("name", ["between_attackers", "from_defender"])
@pytest.mark.parametrize(
    ("term", "cause"),
    [
        (lambda d, dv, r, theta: 1 / r, "must return a 3-vector, but returned a scalar"),
        (lambda d, dv, r, theta: d[:2], r"shape \(2, 1\)"),
        (lambda d, dv, r, theta: d @ d.T, r"shape \(3, 3\)"),
        (lambda d, dv, r, theta: None, "returned None"),
        (lambda d, dv, r, theta: theta["psh"] * d, "Unknown parameter 'psh'. Did you mean 'push'"),
        (lambda d, dv, r, theta: theta.get("psh", 1) * d, "Unknown parameter 'psh'"),
        (lambda d, dv, r, theta: d if r < 1 else -d, "Python's if.*casadi.if_else"),
        (lambda d, dv, r, theta: max(r, 1) * d, "Python's if.*casadi.fmax"),
        (lambda d, dv, r, theta: math.exp(-r) * d, "math.exp.*casadi.exp"),
        (lambda d, dv, r, theta: ca.floor(r) * d, "uses floor, which is not supported"),
        (lambda d, dv, r, theta: ca.SX.sym("stray") * d, "not its arguments.*stray"),
        (lambda d, dv, r, theta: ca.log(r - 2) * d, "NaN or infinite at d = .*r = 1.01"),
        (lambda d, dv, r, theta: dv / ca.norm_2(dv), r"NaN .* dv = \[0.0, 0.0, 0.0\]"),
        (lambda d, dv, r, theta: ca.sqrt(1.2 - theta["push"]) * d, "NaN .* push = 1.5"),
        (lambda d, dv, r, theta: math.inf * d, "must be finite"),
        (lambda d, r: d, r"\(d, dv, r, theta\) failed"),
        (_endless, "past the limit of 1,000"),
        ("d / r", r"must be a function of \(d, dv, r, theta\)"),
    ],
)
def test_a_bad_term_is_named_with_its_cause(name, term, cause):
    with pytest.raises(ValueError, match=f"{name}.*{cause}"):
        SwarmModel("bad", {"push": (0.5, 1.5)}, **{name: term})


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (("",), "name must be one line"),
        (("two\nlines",), "name must be one line"),
        (("m", {"a b": 1}), "identifier"),
        (("m", [["k", 1], ["k", 2]]), "names a parameter twice"),
        (("m", ["k"]), r"prior\[0\] must be a list"),
        (("m", {"sigma_A": 1}), "Set it in the scenario's prior"),
        (("m", {"k": (2, 1)}), "Prior of k: bounds are reversed"),
        (("m", {f"k{i}": 1 for i in range(65)}), "at most 64"),
    ],
)
def test_bad_names_and_priors_are_refused(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        SwarmModel(*arguments)


def test_a_term_may_return_a_list_a_row_or_numbers():
    def alone(term):
        return SwarmModel("m", alone=term)

    expected = alone(lambda x, v, theta: ca.vertcat(v[0], 0, -1))
    assert alone(lambda x, v, theta: [v[0], 0, -1]) == expected
    assert alone(lambda x, v, theta: ca.horzcat(v[0], 0, -1)) == expected
    constant = alone(lambda x, v, theta: np.array([0, 0, -1]))
    assert expressions.evaluate(constant.forces()["alone"].components, {}) == [0, 0, -1]


@pytest.mark.parametrize(
    ("name", "term", "limit"),
    [
        ("between_attackers", lambda k: lambda d, dv, r, theta: -k * d, 400 / 100),
        ("between_attackers", lambda k: lambda d, dv, r, theta: -k * dv, 20 / 100),
        ("from_defender", lambda k: lambda d, dv, r, theta: -k * d, 400 / 10),
        ("alone", lambda k: lambda x, v, theta: -k * x, 400),
        ("alone", lambda k: lambda x, v, theta: -k * v, 20),
    ],
)
def test_linear_forces_get_more_substeps_just_where_they_turn_unstable(name, term, limit):
    mild, stiff = (SwarmModel("linear", **{name: term(k * limit)}) for k in (0.98, 1.02))
    assert Scenario(model=mild).substeps == 10
    assert Scenario(model=stiff).substeps == 64
    assert Scenario(model=stiff, step=1 / 11).substeps == 11


@pytest.mark.parametrize("model", ["potential", POTENTIAL], ids=str)
def test_the_step_test_treats_potential_as_it_does_the_built_in_one(model):
    assert Scenario(model=model).substeps == 10
    assert Scenario(model=model).substeps_for({"alpha": 3}) == 256
    assert Scenario(model=model, attackers=400).substeps == 128
    assert Scenario(model=model, attacker_start=Start([Group((9, 0, 0), 0.1)])).substeps > 10


def test_a_jump_that_no_ramp_spreads_is_never_passed_over():
    model = SwarmModel(
        "cone",
        {"gain": (1, 2), "cone": (0, 1)},
        from_defender=lambda d, dv, r, theta: (d[0] / r < theta["cone"]) * theta["gain"] * d / r,
    )
    with pytest.raises(ValueError, match=r"from_defender .* jumps at a place that depends on cone"):
        ocp.sensitivity(SMALL.replace(model=model), np.zeros(SMALL.control_shape))
    with pytest.warns(UserWarning, match="ramp leaves the jump in from_defender sharp"):
        SMALL.replace(model=model, constants=Constants(ramp=1))


def test_a_new_model_brings_its_own_priors_and_keeps_those_that_were_set():
    scenario = SMALL.replace(prior={"h0": 2.5, "sigma_A": 2.2, "bearing": 0})
    priors = scenario.replace(model=SwarmModel("other", {"alpha": (10, 20), "h0": 1})).priors
    assert priors["alpha"] == Prior.uniform(10, 20)
    assert list(priors.nominal.items()) == [
        ("alpha", 15),
        ("h0", 2.5),
        ("lambda_A", 0.05),
        ("sigma_A", 2.2),
        ("bearing", 0),
    ]


@pytest.mark.parametrize("model", [morse(), LOPSIDED, SwarmModel("bare")], ids=str)
def test_a_model_is_plain_data(model):
    scenario = SMALL.replace(model=model)
    read = load_scenario(json.loads(json.dumps(to_table(scenario), sort_keys=True)))
    assert read == scenario == pickle.loads(pickle.dumps(scenario)) == copy.deepcopy(scenario)
    assert hash(read) == hash(scenario)
    assert list(read.prior) == list(scenario.prior)
    assert b"own_models" not in pickle.dumps(scenario)


def test_the_stored_sample_opens():
    stored = load_scenario(DATA / "scenario-2-model.toml").model
    point = force.inputs_at([0.3, 0.4, 1.2], [1, 2, 3], 0.0, [2.0, 0.5])
    found = {k: expressions.evaluate(f.components, point)[2] for k, f in stored.forces().items()}
    assert stored.prior == morse().prior
    assert found == pytest.approx(
        {
            "between_attackers": 2 * math.exp(-2.6) * 1.2 / 1.3,
            "from_defender": 6 * math.exp(-1.3) * 1.2 / 1.3,
            "alone": -0.3,
        }
    )


@pytest.mark.parametrize(
    ("steps", "result", "cause"),
    [
        ([["__import__('os')", 0]], [0, 0, 0], "neither an argument nor an operation"),
        ([["neg", 0]], [0, 0, 0], "earlier steps"),
        ([["x", 0], ["neg", -1]], [0, 0, 0], "earlier steps"),
        ([["x", 0], ["add", 0]], [0, 0, 0], "earlier steps"),
        ([["x", 0], ["neg", 0.0]], [0, 0, 0], "earlier steps"),
        ([["x", 3]], [0, 0, 0], "neither an argument"),
        ([["r"]], [0, 0, 0], "neither an argument"),
        ([["number", "1; print(1)"]], [0, 0, 0], "must be a number"),
        ([["number", math.nan]], [0, 0, 0], "must be finite"),
        ([["number"]], [0, 0, 0], "neither an argument"),
        ([["theta", "k"]], [0, 0, 0], "parameter 'k'. There are none"),
        ([[["x"], 0]], [0, 0, 0], "neither an argument"),
        ([None], [0, 0, 0], "neither an argument"),
        ("x", [0, 0, 0], "lists of steps"),
        ([["x", 0]], [0, 0], "3 of its steps"),
        ([["x", 0]], [0, 0, 1], "3 of its steps"),
        ([["x", 0]] * 10**6, [0, 0, 0], "past the limit"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_malformed_stored_formula_is_refused(steps, result, cause):
    with pytest.raises(ValueError, match=f"alone.*{cause}"):
        load_scenario({"model": {"name": "m", "alone": {"steps": steps, "force": result}}})


def test_the_longest_formula_needs_no_deep_recursion():
    steps = [["r"], ["d", 0], *(["mul", i, i] for i in [0, *range(2, MAX_STEPS - 3)])]
    steps += [["inv", len(steps) - 1], ["mul", len(steps), 1]]
    model = SwarmModel("deep", from_defender={"steps": steps, "force": [MAX_STEPS - 1] * 3})
    assert module_for(model).given == (False, True, False)


def test_a_scenario_file_imports_nothing(monkeypatch):
    monkeypatch.syspath_prepend(Path.cwd())
    Path("unwanted.py").write_text("model = None")
    Path("s.toml").write_text('model = "unwanted:model"')
    with pytest.raises(ValueError, match=r"is not imported.*--model"):
        load_scenario("s.toml")
    assert "unwanted" not in sys.modules


def test_kernels_are_named_for_the_operations_and_hold_no_text():
    def spring(name, parameter, rate):
        return SwarmModel(name, {parameter: 1}, alone=lambda x, v, t: -rate * t[parameter] * x)

    first = module_for(spring("a", "k", 1.5))
    assert module_for(spring('"""); import os', "__import__", 1.5)) is first
    assert module_for(spring("a", "k", 1.5 + 1e-15)) is not first
