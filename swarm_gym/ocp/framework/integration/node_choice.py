"""The arguments by which `solve` and `check` choose a `Problem`'s nodes in θ."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from swarm_gym.ocp.framework.deadline import Clock
from swarm_gym.ocp.framework.integration.trajectories import Ensemble
from swarm_gym.ocp.framework.problem.definition import Problem
from swarm_gym.ocp.framework.problem.equations import Equations
from swarm_gym.ocp.framework.problem.quadrature import Quadrature, given_nodes, make_quadrature
from swarm_gym.scenario.prior import Priors


@dataclass(frozen=True)
class NodeChoice:
    nodes: int | None = None
    rule: str = "auto"
    seed: int = 0
    samples: Any = None
    weights: Any = None
    uncertain: Iterable[str] | None = None

    @property
    def is_default(self) -> bool:
        given = self.nodes, self.samples, self.weights, self.uncertain
        return all(each is None for each in given) and (self.rule, self.seed) == ("auto", 0)

    def quadrature(self, priors: Priors) -> tuple[list[str], Quadrature]:
        """The nodes, and the names of their columns."""
        priors = priors if self.uncertain is None else priors.only(self.uncertain)
        if self.samples is not None:
            if self.nodes is not None or self.rule != "auto":
                raise ValueError("samples are the nodes, so give neither nodes nor rule with them.")
            return given_nodes(priors, self.samples, self.weights)
        if self.weights is not None:
            raise ValueError("weights belong to samples; give those too.")
        return list(priors), make_quadrature(priors, self.nodes, self.rule, self.seed)

    def ensemble(self, problem: Problem, clock: Clock) -> Ensemble:
        names, quadrature = self.quadrature(problem.priors)
        return Ensemble(Equations(problem, names, clock), quadrature)
