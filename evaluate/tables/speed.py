"""The docs' tables of the speed benchmark."""

import json
from typing import Any

from evaluate.places import SPEED_RESULTS
from evaluate.speed.laps import FLAGSHIP
from evaluate.tables.text import markdown, short_name

_RIVAL = "JAX, tuned"


def _race(speed: Any) -> str:
    def timed(times: dict[str, float], name: str = "swarm-gym") -> list[str]:
        if name not in times:
            return ["", ""]
        return [f"{times[name] * 1e3:,.3g}", f"{times[_RIVAL] / times[name]:.2g}x"]

    rows = []
    for env_id, race in speed["one-core"].items():
        floor = f"{speed['floors'][env_id]:.1f}x"
        rows.append([short_name(env_id), *timed(race["episode"]), *timed(race["gradient"]), floor])
    race = speed["one-core"][FLAGSHIP]
    rows += [
        [f"flagship: {name}", *timed(race["episode"], name), *timed(race["gradient"], name), ""]
        for name in sorted(race["episode"].keys() - {"swarm-gym", _RIVAL}, key=race["episode"].get)
    ]
    return markdown(["", "episode (ms)", "speed", "gradient (ms)", "speed", "over floor"], rows)


def _training(speed: Any) -> str:
    shares = dict(sorted(speed["training"]["shares"].items(), key=lambda part: -part[1]))
    return markdown(list(shares), [[f"{share:.0%}" for share in shares.values()]])


def _other_speeds(speed: Any) -> str:
    def ratios(*values: float) -> str:
        return ", ".join(f"{value:.2f}x" for value in values)

    starts, run = speed["starts"], speed["training"]["seconds"]
    cells = {
        "A first step, with an empty and a full cache": (
            f"{starts['cold step']:.1f} s, {starts['warm step']:.1f} s"
        ),
        "Two cores' speed: 256 envs, a run of PPO": ratios(speed["two-cores"], run[0] / run[1]),
        "`potential` as a `SwarmModel`: time for an episode, a gradient": ratios(
            *(row["ratio"] for row in speed["custom-model"].values())
        ),
        **{name: ratios(ratio) for name, ratio in speed["options"].items()},
        "One step of 1,000 and of 10,000 attackers, all in range": ", ".join(
            f"{seconds * 1e3:,.0f} ms" for seconds in speed["scale"].values()
        ),
        "Peak memory of 1,024 gradients": f"{speed['memory'] / 1e6:.0f} MB",
    }
    return markdown(["", "measured"], cells.items())


def speed_tables() -> dict[str, str]:
    speed = json.loads((SPEED_RESULTS / "speed.json").read_text())
    return {
        "machine": f"The machine: {speed['machine']}.",
        "race": _race(speed),
        "training": _training(speed),
        "other speeds": _other_speeds(speed),
    }
