"""`sampled` coupling has no gradient, so whatever needs one works under `weighted` instead."""

import warnings

from swarm_gym.scenario.scenario import Scenario

ON_THE_TWIN = "works on the 'weighted' twin, since 'sampled' coupling has no gradient."


class TwinWarning(UserWarning):
    """A result is for the `weighted` twin of the scenario that was given."""


def weighted_twin(scenario: Scenario, user: str | None = None) -> Scenario:
    """Any other coupling stays as it is. With a `user` to name, the change is announced."""
    if scenario.coupling != "sampled":
        return scenario
    if user:
        warnings.warn(f"{user} {ON_THE_TWIN}", TwinWarning, stacklevel=3)
    return scenario.replace(coupling="weighted")
