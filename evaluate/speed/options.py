"""What the softened costates and the wider family cost, against plain work."""

from functools import partial

import casadi as ca
import gymnasium as gym

from evaluate.speed.laps import FLAGSHIP, cage, episodes, race
from swarm_gym import load_scenario
from swarm_gym.scenario import Constants, DamageLaw, Sensor
from swarm_gym.sim.simulator import simulator_for
from swarm_gym.sim.softening import softened_simulator


def options() -> dict[str, float]:
    """Ratios of times."""
    plain = load_scenario(FLAGSHIP)
    controls = cage(FLAGSHIP)
    wider = plain.replace(
        constants=Constants(
            attacker_hits=2, defender_hits=3, hvu_hits=2, defender_thrust=0.8, defender_drag=0.8
        ),
        hvu_velocity=(0.02, 0, 0),  # It is slow, so that the cage's controls still meet the swarm.
        prior={"K1": (4, 6), "K2": (4, 6), "lambda_D": (1, 3), "sigma_D": (1, 3)},
        damage=DamageLaw(lambda r, sigma: ca.exp(-(r**2) / sigma) / 2),
    )
    sensing = wider.replace(sensor=Sensor(range=3, noise=0.3, detection=0.7, delay=1))
    laps = {
        name: partial(episodes, gym.make(FLAGSHIP, scenario=each), controls, each.priors.nominal)
        for name, each in {"plain": plain, "wider": wider, "sensing": sensing}.items()
    }
    simulators = {
        "exact": simulator_for(plain, "float32"),
        "softened": softened_simulator(plain, every_step=True),
    }
    for name, simulator in simulators.items():
        laps[name] = partial(simulator.differentiate, plain.theta_rows([{}]), controls[None])
    took = race(laps, 20)[1]
    return {
        "A softened gradient, against an exact one": took["softened"] / took["exact"],
        "An episode with all of the wider family but the sensor": took["wider"] / took["plain"],
        "The same with a sensor too": took["sensing"] / took["plain"],
    }
