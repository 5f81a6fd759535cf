"""The check of plans that cannot be certified: finite steps, and the smoothed Hamiltonian."""

import dataclasses

import numpy as np
import pytest
from needles import needle_variations
from support.common import DATA, FLAGSHIP, SMALL, scripted_controls

from swarm_gym import benchmark, load_plan, load_scenario, ocp, simulate

SMALL_ID = "SwarmDefenseSmall-v0"


@pytest.mark.slow
def test_a_good_plan_that_is_not_the_best_is_found_out():
    controls = np.load(DATA / "improvable-controls.npy")
    report = ocp.check(FLAGSHIP, controls, nodes=32)
    assert (report.verdict, report.finite_steps.improvable) == ("chaotic", True)
    assert report.finite_steps.best.low > 0.02 * report.finite_steps.cost
    assert report.remarks[-1].endswith("so this plan is not optimal.")
    assert report.summary()["smoothed"]["high"] == report.smoothed.high.tolist()


@pytest.mark.slow
def test_no_step_gains_much_on_the_shipped_plan():
    report = ocp.check(FLAGSHIP, load_plan("robust"), nodes=32)
    assert not report.passed
    assert max(step.high for step in report.finite_steps.steps) < 0.02 * report.finite_steps.cost


@pytest.mark.parametrize("coupling", ["decoupled", "sampled"])
def test_finite_steps_find_the_gain_that_is_there(coupling):
    scenario = SMALL.replace(coupling=coupling)
    cage = scripted_controls("cage", scenario)
    report = ocp.check(scenario, cage, nodes=2)
    steps, thetas = report.finite_steps, benchmark.theta_set(scenario, "validation", 4096)
    assert steps.cost == pytest.approx(simulate(scenario, cage, thetas).cost.mean(), rel=0.1)
    assert 0.1 * steps.cost < steps.best.low < steps.best.gain < steps.best.high < steps.cost
    assert report.summary()["finite_steps"]["best"]["gain"] == steps.best.gain
    assert f"a step gains {100 * steps.best.gain / steps.cost:.2g}% ± " in report.remarks[-1]


@pytest.mark.slow
def test_finite_steps_do_not_cry_wolf():
    report = dataclasses.replace(ocp.check(load_plan("robust", SMALL_ID)), step_episodes=64)
    trials = [dataclasses.replace(report, step_seed=seed).finite_steps for seed in range(20)]
    assert len({trial.cost for trial in trials}) == 20
    assert sum(trial.improvable for trial in trials) <= 1
    assert str(trials[0]).endswith("so no step surely improves this plan.")


def test_the_smoothed_hamiltonian_of_a_smooth_problem_is_the_exact_one():
    report = ocp.check(SMALL_ID, scripted_controls("cage", SMALL_ID))
    smoothed = report.smoothed
    assert np.array_equal(smoothed.times, report.times)
    assert ((smoothed.low < report.hamiltonian) & (report.hamiltonian < smoothed.high)).mean() > 0.8
    assert (smoothed.high - smoothed.low).max() < 0.5 * report.largest_hamiltonian


@pytest.mark.slow
def test_the_smoothed_hamiltonian_agrees_with_needle_variations_where_the_exact_one_does_not():
    controls, intervals = scripted_controls("cage"), np.arange(1, 30, 3)
    report = ocp.check(FLAGSHIP, controls, nodes=32)
    measured, _ = needle_variations(load_scenario(), controls, intervals, 256)

    def error(hamiltonian):
        return np.linalg.norm(hamiltonian[intervals] - measured) / np.linalg.norm(measured)

    assert error(report.smoothed.hamiltonian) < 0.15 < 0.5 < error(report.hamiltonian)
