"""The self-contained HTML report."""

import base64
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import jinja2
import numpy as np
from matplotlib.figure import Figure

from swarm_gym.benchmark.exports import ranking_csv, ranking_tex
from swarm_gym.benchmark.legend import controller_lines, parameter_lines
from swarm_gym.benchmark.ranking import (
    answer,
    best_of,
    has_stress,
    interface_lines,
    interval,
    label,
    ranked,
    ranking_table,
    stress_table,
    tail_table,
    worst_theta_lines,
)
from swarm_gym.benchmark.results import Results, Score
from swarm_gym.benchmark.scoring import episode_seed
from swarm_gym.common.notes import legible
from swarm_gym.ocp.planning.plan import Plan
from swarm_gym.ocp.planning.plan_check import SMOOTHED_CAPTION, PlanReport, hamiltonian_figure
from swarm_gym.policies.policy import LEARNED, PLAN, Policy
from swarm_gym.policies.rollout import record
from swarm_gym.scenario import Scenario
from swarm_gym.scenario.reader import from_table
from swarm_gym.viz import plots
from swarm_gym.viz.frames import CAMERA, CLOSE_UP_RADIUS

_BINS = 8
_REPLAY_QUANTILE = 0.95
_MOST_REPLAYED_ATTACKERS = 500


def _shown(row: Score) -> str:
    """A name may be that of a file, whose undecodable bytes Matplotlib cannot draw."""
    return legible(label(row))


def _data_url(kind: str, content: bytes) -> str:
    return f"data:{kind};base64,{base64.b64encode(content).decode()}"


def _images(draw: Callable[..., Figure]) -> dict[str, str]:
    """The figure for a laptop or for paper, and the same for a phone."""
    drawn = {"wide": draw(), "narrow": draw(narrow=True)}
    return {
        name: _data_url("image/svg+xml", plots.encoded(figure, "svg"))
        for name, figure in drawn.items()
    }


def _cost_by_parameter(results: Results, scenario: Scenario) -> dict[str, plots.Curves]:
    def binned(row: Score, name: str) -> tuple[list[float], list[float]]:
        values, costs = np.array([results["thetas"][name][: row["episodes"]], row["costs"]])
        bins = np.array_split(np.argsort(values), min(_BINS, len(values)))
        return [values[each].mean() for each in bins], [costs[each].mean() for each in bins]

    return {
        name: {_shown(row): binned(row, name) for row in ranked(results)}
        for name in scenario.priors.uncertain
    }


def _learning_curves(results: Results) -> plots.Curves:
    curves = {_shown(row): row["provenance"].get("curve", []) for row in ranked(results)}
    return {
        name: ([point["steps"] for point in curve], [point["cost"] for point in curve])
        for name, curve in curves.items()
        if len(curve) > 1
    }


def _replay(results: Results, scenario: Scenario, policies: Mapping[str, Policy]) -> dict[str, Any]:
    """What replay.js draws: all controllers on a hard θ, and each with a rival on its worst."""
    rows = [row for row in ranked(results) if row["name"] in policies]
    judge = next((row for row in rows if row["name"] == results["baseline"]), rows[-1])
    index = int(np.argsort(judge["costs"])[int(_REPLAY_QUANTILE * results["episodes"])])
    stride = -(-scenario.attackers // _MOST_REPLAYED_ATTACKERS)

    def agents(position: Any, survival: Any) -> Any:
        return np.concatenate([position @ CAMERA.T, survival[..., None]], -1).round(2).tolist()

    def scene(title: str, theta: Any, cast: list[Score], shown: list[Score]) -> dict[str, Any]:
        (pinned,), seed = scenario.theta_rows([theta]), episode_seed(results["seed"], index)
        episodes = []
        for row in cast:
            seen = record(policies[row["name"]], scenario, pinned, seed)
            swarm = agents(seen.attacker_position[:, ::stride], seen.attacker_survival[:, ::stride])
            sides = {
                "attackers": swarm,
                "defenders": agents(seen.defender_position, seen.defender_survival),
            }
            episodes.append({"name": _shown(row), "hvu": seen.hvu_survival.tolist(), **sides})
        values = ", ".join(f"{name}\xa0=\xa0{value:.3g}" for name, value in theta.items())
        places = [cast.index(row) for row in shown]
        return {"title": title, "theta": values, "episodes": episodes, "shown": places}

    playing: Any = {**results, "results": rows}
    left = best_of(playing, PLAN) or judge
    right = best_of(playing, LEARNED) or (rows[-1] if left is rows[0] else rows[0])
    hard = {name: values[index] for name, values in results["thetas"].items()}
    scenes = [
        scene(f"A hard θ: the 95th percentile for {_shown(judge)}", hard, rows, [left, right])
    ]
    for row in rows:
        if "worst_case" in row:
            pair = [row, next((other for other in rows if other is not row), row)]
            scenes.append(
                scene(f"The worst θ for {_shown(row)}", row["worst_case"]["theta"], pair, pair)
            )
    return {"scenes": scenes, "camera": CAMERA.tolist(), "radius": CLOSE_UP_RADIUS}


def _described(results: Results) -> list[list[str]]:
    """The ranking, with a column that says what each row is."""
    header, *table = ranking_table(results)
    described = [["controller", "what it is", *header[1:]]]
    for row, (name, *cells) in zip(ranked(results), table, strict=True):
        described.append([name, row["kind"] + ", as published" * ("published" in row), *cells])
    return described


def _of_the_best_plan(results: Results, checks: Mapping[str, tuple[Plan, PlanReport]]) -> str:
    if not (best := best_of(results, PLAN)):
        return ""
    _, check = checks.get(_shown(best), (None, None))
    return f"The best plan, {_shown(best)}, {check.in_plain_words if check else 'was not checked.'}"


def page(
    results: Results,
    policies: Mapping[str, Policy],
    checked: Mapping[str, tuple[Plan, PlanReport]],
) -> str:
    scenario = from_table(results["scenario"])
    rows = ranked(results)
    order = [_shown(row) for row in rows]
    checks = {legible(name): pair for name, pair in checked.items()}

    costs = {_shown(row): interval(results, row) for row in rows}
    figures = {"ranking": partial(plots.intervals, costs, "J, with its 95% interval")}
    if panels := _cost_by_parameter(results, scenario):
        figures["parameters"] = partial(plots.lines, panels, "mean cost")
    if curves := _learning_curves(results):
        figures["learning"] = partial(
            plots.lines, {"environment steps": curves}, "validation J", order=order
        )
    if checks:
        reports = {name: check for name, (_, check) in checks.items()}
        figures["hamiltonian"] = partial(hamiltonian_figure, reports, order)

    templates = jinja2.Environment(loader=jinja2.PackageLoader(__package__), autoescape=True)
    return templates.get_template("report.html").render(
        results=results,
        scenario=scenario,
        answer=legible(answer(results)),
        table=_described(results),
        best_plan=_of_the_best_plan(results, checks),
        controllers=controller_lines(results),
        parameters=parameter_lines(scenario),
        downloads={
            "ranking.csv": _data_url("text/csv", ranking_csv(results).encode()),
            "ranking.tex": _data_url("application/x-tex", ranking_tex(results).encode()),
        },
        stress=stress_table(results) if has_stress(results) else None,
        tails=tail_table(results),
        worst_thetas=worst_theta_lines(results),
        notes=[*interface_lines(results), *results["notes"]],
        images={name: _images(draw) for name, draw in figures.items()},
        checks=checks,
        smoothed_caption=SMOOTHED_CAPTION,
        ranked=order,
        replay=_replay(results, scenario, policies) if policies else None,
    )
