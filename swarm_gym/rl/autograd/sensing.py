"""A scenario's sensor under autograd. Its draws are constants, and the rest keeps its gradient."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from swarm_gym.rl.autograd.inputs import numbers_of
from swarm_gym.sim.sensing import Sensing, is_sensed
from swarm_gym.sim.simulator import Simulator
from swarm_gym.sim.state import Layout, side_size


def sensed(
    simulator: Simulator, now: Tensor, earlier: Tensor | None, generator: torch.Generator | None
) -> Tensor:
    """From exact observations (M, size), and under a delay those of that many steps before."""
    scenario = simulator.scenario
    sensor = scenario.sensor
    assert sensor
    counts = scenario.attackers, scenario.defenders
    due = np.rint(Layout(numbers_of(now), *counts).time) - sensor.delay
    source = now if earlier is None or not sensor.delay else earlier
    exact = Layout(numbers_of(source).astype(np.float32), *counts)
    exact.time[:] = np.rint(exact.time)
    if ((exact.time != due) & (due >= 0)).any():
        raise ValueError(
            f"The sensor has a delay of {sensor.delay}, so from that time on `earlier` must be the "
            "state of that many steps before."
        )

    sensing = Sensing(replace(sensor, delay=0), simulator.world, len(now))
    sensing.keys[:] = torch.randint(2**62, (len(now),), generator=generator).numpy()
    drawn = Layout(np.empty_like(exact.vector), *counts)
    sensing.sense(exact.vector, drawn.vector)
    shown = Layout(np.zeros_like(exact.vector), *counts)
    shown.attacker_survival[:] = is_sensed(drawn) & (due >= 0)[:, None]
    shown.attacker_position[:] = shown.attacker_velocity[:] = shown.attacker_survival[..., None]

    errors = torch.from_numpy(drawn.vector - exact.vector)
    swarm = torch.from_numpy(shown.vector) * (source + errors)
    team = side_size(scenario.attackers)
    return torch.cat([swarm[:, :team], now[:, team:]], 1)
