"""The TMLE: fluctuate the hazards until the mean of the efficient influence function is 0."""

from __future__ import annotations

from dataclasses import dataclass

from torchtmle.targeting.algorithms import Targeting
from torchtmle.targeting.boundary import settle_boundary
from torchtmle.targeting.direction import direction
from torchtmle.targeting.equations import Equations
from torchtmle.targeting.evaluation import Evaluation, evaluate
from torchtmle.targeting.information import ExpectedInformation
from torchtmle.targeting.stopping import StoppingRule
from torchtmle.targeting.submodel import Submodel


@dataclass(frozen=True, eq=False)
class Targeted:
    """The last evaluation, the rule that knows how the steps went, and their guide."""

    final: Evaluation
    rule: StoppingRule
    information: ExpectedInformation


def run_targeting(problem: Equations, algorithm: Targeting, initial: Evaluation) -> Targeted:
    """Update the problem's hazards in place, starting from their `initial` evaluation."""
    current = evaluate(problem) if settle_boundary(problem) else initial
    information = ExpectedInformation(problem, current.functionals)
    rule = StoppingRule(problem, algorithm, initial)
    while not rule.stops_at(current):
        towards = direction(current, information, algorithm.norm, rule.least_threshold)
        submodel = Submodel(problem, current.functionals, towards)
        step = algorithm.choose(submodel)
        if step is None:
            break
        eps, effect = step
        submodel.move(eps)
        rule.record_step(effect)
        del current  # Its influence values make room for the next.
        current = evaluate(problem)
    return Targeted(current, rule, information)
