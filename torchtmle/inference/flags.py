"""Why a row of the table needs care, and what to do about it."""

from __future__ import annotations

import numpy as np

from torchtmle.inference.estimates import Pairs

ADVICE = {
    "check the data": "The data may not be what the analysis takes them for. Mend or settle each doubt, and fit again.",
    "not reached": "The risk does not reach this probability within follow-up. Choose a lower one, or RMST.",
    "tied quantile": "The risk jumps past this probability at one tied time, where a quantile has no standard error. "
    "Its limits hold, but those of its differences and ratios do not. Use RMST or a risk.",
    "no events": "An arm has no such event by this time, so its estimate is on the boundary. Choose a later time.",
    "few events": "An arm has fewer than 10 such events by this time, so intervals and p-values are unreliable. "
    "Choose a later time, or pool causes.",
    "past follow-up": "In this subgroup or under this rule, an arm is not followed this far. Choose an earlier time.",
    "few at risk": "Fewer than 5 subjects of an arm are still at risk. Choose an earlier time.",
    "thin early risk set": "Before the others entered, fewer than 10 subjects of an arm were at risk, so the start of "
    "its curve is a guess. Condition on survival to a later time with landmark=.",
    "poor overlap": "Some subjects have almost no chance of this arm, or of staying uncensored, so the estimate leans "
    "on the models' extrapolation and the interval may not cover. Try among=Overlap(), the effect among the treated, "
    "a rule that avoids those subjects, or an earlier time, and see how the estimate moves with the bound.",
    "few clusters": "There are so few clusters, in all or in an arm, that the interval rests on their being alike.",
    "not converged": "Targeting stopped before it solved its equation. Raise max_steps or bound.",
    "unstable": "TMLE and AIPW, which agree in large samples, differ by more than a standard error: a few heavily "
    "weighted subjects drive the estimate. Ask for fewer times or subgroups, or raise bound.",
    "on the boundary": "The estimate has next to no variance, so the usual interval does not apply.",
    "out of range": "This estimator is not bound to the possible range, and left it. Use the TMLE.",
    "undefined: the reference is 0": "A ratio needs a reference above 0. Use the difference.",
    "undefined": "The function has no finite value or derivative at these estimates. Use the difference.",
}


def row_flags(
    column: dict[str, np.ndarray],
    estimator: str,
    value: np.ndarray,
    pairs: Pairs,
    constant: np.ndarray,
    scale: np.ndarray | str,
) -> list[str]:
    """The flags of each row, joined by '; '. A contrast has both its targets'.

    `column` has the targets' figures, and `constant` [row] marks a variance of 0.
    """

    def either(condition: np.ndarray) -> np.ndarray:
        return condition[pairs.first] | condition[pairs.second]

    no_events, nobody = either(column["events"] == 0), either(column["at_risk"] == 0)
    on_boundary = constant | (either(column["absolute"]) & (estimator == "tmle"))
    zero_reference = (value[pairs.second] == 0) & (scale == "ratio") & (pairs.first != pairs.second)
    not_reached = either((column["interval"] == "inverted") & np.isnan(value))
    undefined = ~np.isfinite(pairs.value + pairs.by_first + pairs.by_second)
    conditions = {
        "check the data": either(column["doubted"]),
        "not reached": not_reached,
        "tied quantile": either(column["tied"]),
        "no events": no_events,
        "few events": either(column["fewest_events"] < 10),
        "past follow-up": nobody,
        "few at risk": either(column["at_risk"] < 5) & ~nobody & ~not_reached,
        "thin early risk set": either(column["starts_thin"]) if "starts_thin" in column else np.zeros_like(constant),
        "poor overlap": either(column["strained"]) & (estimator != "unadjusted"),
        "few clusters": either(column["few_clusters"]),
        "not converged": either(~column["converged"]) & (estimator == "tmle"),
        "unstable": either(column["unstable"] & (column["fewest_events"] >= 10)) & (estimator in ("tmle", "aipw")),
        "on the boundary": on_boundary & ~no_events & ~undefined & ~either(column["tied"]),
        "out of range": either((value > column["limit"]) | ((value < 0) & ~np.isnan(column["limit"]))),
        "undefined: the reference is 0": zero_reference,
        "undefined": undefined & ~zero_reference & ~not_reached,
    }
    return ["; ".join(name for name, holds in conditions.items() if holds[row]) for row in range(len(constant))]
