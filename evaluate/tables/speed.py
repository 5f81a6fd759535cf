"""The docs' tables of the speed benchmark."""

import json
from collections.abc import Callable
from typing import Any

from evaluate.places import SPEED_RESULTS
from evaluate.speed.laps import FLAGSHIP, RANDOM, SCORED_EPISODES, SMALL, SMOOTH
from evaluate.tables.text import markdown


def _race(speed: Any) -> str:
    def timed(times: dict[str, float], name: str) -> list[str]:
        if name not in times:
            return ["", ""]
        milliseconds = f"{times[name] * 1e3:,.{2 if times[name] < 0.01 else 1}f}"
        return [milliseconds, f"{times['JAX, tuned'] / times[name]:.3g}x"]

    rows = [
        [
            f"`{env_id}`" * (place == 0),
            name,
            *timed(race["episode"], name),
            *timed(race["gradient"], name),
        ]
        for env_id, race in speed["one-core"].items()
        for place, name in enumerate(sorted(race["episode"], key=race["episode"].get))
    ]
    against = "speed against tuned JAX"
    return markdown(["", "", "episode (ms)", against, "with gradient (ms)", against], rows)


def _on_random(speed: Any) -> str:
    episodes = {"replay": 64, **SCORED_EPISODES}
    jobs = {
        "replay": "64 envs in float32, on the actions of `apg`",
        "apg": "scoring `apg`, with its network",
        "mpc": "`mpc`",
        "replan": "`replan`",
    }
    rows = [
        [job, f"{1e3 * speed['laps'][f'{RANDOM} {kind}'] / episodes[kind]:,.4g}"]
        for kind, job in jobs.items()
    ]
    return markdown(["", "one episode (ms)"], rows)


def _rollouts(speed: Any) -> str:
    rows = (
        [f"`{env_id}`", *(f"{s * 1e3:.1f}" for s in took.values()), took["simulate"] / took["envs"]]
        for env_id, took in speed["rollouts"].items()
    )
    return markdown(["", "`simulate` (ms)", "a batch of envs (ms)", "ratio"], rows)


def _label(lap: str) -> str:
    env_id, kind = lap.split(maxsplit=1)
    return f"`{env_id}`, {kind.replace(' ', ' envs in ')}"


def _each(lap: str, seconds: float) -> float:
    """The seconds for one of a lap's episodes."""
    count = lap.split()[1]
    return seconds / (int(count) if count.isdigit() else 1)


def _commands(speed: Any) -> str:
    rows = [
        [f"First {name.split()[1]}, {name.split()[0]} cache", f"{seconds:.1f} s"]
        for name, seconds in speed["starts"].items()
    ]
    rows.append(["Peak memory of 1,024 gradients, two threads", f"{speed['memory'] / 1e6:.0f} MB"])
    return markdown(["", "measured"], rows)


def _floors(speed: Any) -> str:
    rows = []
    for lap, floor in speed["floors"].items():
        took = _each(lap, speed["laps"][lap])
        rows.append(
            [_label(lap), f"{floor * 1e3:.2f}", f"{took * 1e3:.2f}", f"{took / floor:.1f}x"]
        )
    return markdown(["", "floor (ms)", "measured (ms)", "ratio"], rows)


def _other_speeds(speed: Any) -> str:
    speedups, means = speed["two-cores"]["speedups"], speed["two-cores"]["mean_costs"]
    laps = speed["laps"]
    cells = {}
    for kind in ("episode", "gradient"):
        ratio = laps[f"{SMOOTH} {kind}"] / laps[f"{FLAGSHIP} {kind}"]
        cells[f"`{SMOOTH}`: time for the {kind}, against the flagship's"] = ratio
    for precision in ("float64", "float32"):  # an episode has 20 steps, and the flagship's 45
        ratio = 20 / 45 * laps[f"{FLAGSHIP} 256 {precision}"] / laps[f"{SMALL} 256 {precision}"]
        cells[f"`{SMALL}`: steps a second of 256 envs in {precision}, likewise"] = ratio
    for kind, row in speed["custom-model"].items():
        cells[f"`potential` as a `SwarmModel`: time for the {kind}, likewise"] = row["ratio"]
    cells |= speed["options"]
    for job, ratio in speedups.items():
        cells[f"Two cores against one: {job}"] = ratio
    rows = [[name, f"{ratio:.2f}x"] for name, ratio in cells.items()]
    agreement = "The cage's mean cost over 1,024 θ: float64, float32, and their standard error"
    rows.append([agreement, ", ".join(f"{value:.5f}" for value in means.values())])
    return markdown(["", "measured"], rows)


def _scale(speed: Any) -> str:
    cells = {}
    for row in speed["scale"]:
        agents = f"{row['attackers']:,} against {row['attackers'] // 10:,}"
        step = f"{row['step'] * 1e3:,.2f} ms"
        pair = f"{row['step'] / row['pairs'] * 1e9:.2f} ns"
        if row["apart"]:
            cells[f"{agents}, in far-apart groups of 100"] = step
        else:
            cells[f"{agents}, every pair in range"] = f"{step} ({pair})"
    return markdown(["", "one step"], cells.items())


def speed_tables() -> dict[str, str]:
    runs = {
        path.stem.removeprefix("speed-"): json.loads(path.read_text())
        for path in sorted(SPEED_RESULTS.glob("speed-*.json"))
    }

    def for_each(table: Callable[[Any], str], *parts: str) -> str:
        """Of the processors on which those parts were measured."""
        able = {name: run for name, run in runs.items() if run.keys() >= set(parts)}
        several = len(runs) > 1
        return "\n\n".join(f"On {name}:\n\n" * several + table(run) for name, run in able.items())

    return {
        "machines": "\n".join(f"- {run['machine']}." for run in runs.values()),
        "race": for_each(_race, "one-core"),
        "random speeds": for_each(_on_random, "laps"),
        "rollouts": for_each(_rollouts, "rollouts"),
        "commands": for_each(_commands, "starts", "memory"),
        "floors": for_each(_floors, "floors", "laps"),
        "scale": for_each(_scale, "scale"),
        "other speeds": for_each(_other_speeds, "two-cores", "laps", "custom-model", "options"),
    }
