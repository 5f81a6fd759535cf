"""The parts of the study that test the check itself."""

import dataclasses
from concurrent.futures import Executor
from typing import Any

import numpy as np
from needles import needle_variations
from places import FIGURES

from swarm_gym import load_plan, load_scenario, ocp, viz
from swarm_gym.benchmark import record_episode

NEEDLE_EPISODES = {"cage": 256, "robust": 1024}
# For each certified plan: how many seeds, and how many θ score the steps.
FALSE_ALARM_TRIALS = {"SwarmDefenseSmall-v0": (200, 256), "SwarmDefenseSmooth-v0": (40, 64)}


def needles(_: Executor | None) -> Any:
    """The smoothed H of two plans for the flagship, against needle variations on other θ."""
    plans = {"cage": record_episode("cage").controls, "robust": load_plan("robust").controls}
    return {name: _against_needles(name, controls) for name, controls in plans.items()}


def _against_needles(name: str, controls: Any) -> dict[str, float]:
    scenario = load_scenario()
    smoothed = ocp.check(scenario, controls, nodes=32).smoothed
    intervals = np.arange(0, scenario.horizon, 2)
    measured, margin = needle_variations(scenario, controls, intervals, NEEDLE_EPISODES[name])
    curves = {
        "softened costates": (smoothed.times, smoothed.hamiltonian),
        "needle variations": (intervals + 0.5, measured),
    }
    bands = {
        "softened costates": (smoothed.low, smoothed.high),
        "needle variations": (measured - margin, measured + margin),
    }
    if name == "robust":
        figure = viz.lines({"time": curves}, "H", log=False, bands=bands)
        figure.savefig(FIGURES / "needles-robust.png", dpi=110)
    costate_h = smoothed.hamiltonian[intervals]
    costate_margin = (smoothed.high - smoothed.low)[intervals] / 2
    return {
        "times": len(intervals),
        "agreeing": int((abs(costate_h - measured) <= np.hypot(margin, costate_margin)).sum()),
        "correlation": float(np.corrcoef(costate_h, measured)[0, 1]),
        "largest": float(abs(measured).max()),
        "largest_difference": float(abs(costate_h - measured).max()),
    }


def false_alarms(_: Executor | None) -> Any:
    """How often the finite steps call a certified plan improvable."""
    rows = []
    for env_id, (seeds, episodes) in FALSE_ALARM_TRIALS.items():
        report = ocp.check(load_plan("robust", env_id))
        trials = (
            dataclasses.replace(report, step_episodes=episodes, step_seed=seed).finite_steps
            for seed in range(seeds)
        )
        flagged = sum(trial.improvable for trial in trials)
        rows.append({"env": env_id, "seeds": seeds, "episodes": episodes, "flagged": flagged})
    return rows
