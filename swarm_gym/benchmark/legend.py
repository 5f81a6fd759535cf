"""What the report's names stand for, for a reader who has nothing else."""

from swarm_gym.benchmark.ranking import ranked
from swarm_gym.benchmark.results import Results
from swarm_gym.policies.online.policy import OnlinePolicy
from swarm_gym.policies.policy import LEARNED, PLAN
from swarm_gym.policies.scripted import SCRIPTED
from swarm_gym.scenario import Scenario

_KINDS = {
    PLAN: "Its accelerations are fixed before the episode, whatever happens in it.",
    LEARNED: "A trained network, which acts on what it sees at each step.",
    OnlinePolicy.kind: "It improves its plan during the episode, on a model of the swarm.",
}
_SCRIPTED = {
    "hold": "The defenders stay where they start.",
    "cage": "The defenders fly to a tight shell around the HVU, and wait there.",
    "interceptor": "Each defender leans from its post toward the attackers in its sector.",
}
_OF_BOIDS = {
    "al": "alignment",
    "coh": "cohesion",
    "sep": "separation",
    "I": "flight from defenders",
}
_OF_MODELS = {
    "potential": {
        "alpha": "how strongly attackers keep their spacing",
        "d0": "the spacing that they keep",
        "d1": "the distance beyond which they ignore each other",
        "alpha_h": "how strongly a defender repels them",
        "h0": "the range of that repulsion",
    },
    "boids": {
        f"{letter}_{rule}": f"the {what} of the attackers' {name}"
        for rule, name in _OF_BOIDS.items()
        for letter, what in (("w", "weight"), ("r", "range"))
    },
}
_OF_ALL = {
    "lambda_A": "the rate at which an attacker does damage",
    "sigma_A": "the reach of that damage",
    "lambda_D": "the rate at which a defender does damage",
    "sigma_D": "the reach of a defender's damage",
    "K1": "the attackers' pull toward the HVU",
    "K2": "the attackers' drag",
    "bearing": "the angle by which the attackers' start is turned",
}


def controller_lines(results: Results) -> dict[str, str]:
    """A label is the user's own word, so only a scripted rule is known by its name."""
    lines = {}
    for row in ranked(results):
        name, kind = row["name"], row["kind"]
        if kind in _KINDS:
            lines[kind] = _KINDS[kind]
        elif name in _SCRIPTED and kind == SCRIPTED[name].kind:
            lines[name] = _SCRIPTED[name]
        if name.startswith("shipped-"):
            lines["shipped-"] = "It comes with swarm-gym, and was not made in this run."
        if row["told_theta"]:
            lines["told θ"] = "It is given the hidden parameters, so it is no fair rival."
    return lines


def parameter_lines(scenario: Scenario) -> dict[str, str]:
    model = scenario.model
    known = _OF_ALL | (_OF_MODELS[model] if isinstance(model, str) else {})
    for group in range(1, len(scenario.attacker_start.groups) + 1):
        known[f"distance_{group}"] = f"how far away group {group} starts"
        known[f"azimuth_{group}"] = f"the direction that group {group} comes from"
        known[f"rise_{group}"] = f"the sine of the elevation of group {group}"
    return {
        name: f"{known.get(name, 'set by the model')}, from {prior.low:.3g} to {prior.high:.3g}"
        for name, prior in scenario.prior.items()
        if not prior.is_fixed
    }
