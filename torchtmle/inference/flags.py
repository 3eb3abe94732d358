"""Why a row needs care: the flags, when each is raised, and what to do about it."""

from __future__ import annotations

import numpy as np

from torchtmle.inference.delta import Pairs

FEW_EVENTS = 10
ADVICE = {
    "check the data": "The data may not be what the analysis takes them for. Mend or settle each doubt, and fit again.",
    "missing confounder": "A confounder has gaps, and the subjects who lack it are not adjusted for it; a note names "
    "it. Use multiple imputation, as with imputations=20.",
    "not reached": "The cumulative incidence stays below this probability in follow-up. Choose a lower one, or RMST.",
    "tied quantile": "The cumulative incidence jumps past this probability at one tied time, where a quantile has no "
    "standard error. Its limits hold, but those of its differences and ratios do not. Use RMST or a risk.",
    "flat quantile": "The cumulative incidence stays near this probability for long, so a few events more or less "
    "would move the quantile far. Its differences and ratios take their limits from each arm's. Use RMST or a risk.",
    "later events dropped": "Wins compare first events, and some subjects had a worse event after theirs. This is not "
    "the usual win ratio, and it can even point the other way. Name the events that do not end follow-up in nonfatal=.",
    "earlier events unknown": "Nobody has an event on record from before a late entry, so every entrant is taken to "
    "have been free of events until then. Add those events, or count time from the entry.",
    "no events": "An arm has no such event by this time, so its estimate is on the boundary. Choose a later time.",
    "few events": "An arm has fewer than 10 such events by this time, so intervals and p-values are unreliable. "
    "Choose a later time, or pool causes.",
    "past follow-up": "In this subgroup or under this rule, an arm is not followed this far. Choose an earlier time.",
    "few at risk": "Fewer than 5 subjects of an arm are still at risk. Choose an earlier time.",
    "few follow": "Few subjects follow a strategy this far, so positivity is in doubt; a note may say from when. "
    "Choose an earlier time, a longer grace period, or a strategy closer to what was done.",
    "deadline moved": "Too few change arm near this strategy's deadline, so the estimate is for a strategy whose "
    "changes come earlier or later; a note says when. Let the grace period end where people start, such as at a visit.",
    "near a deadline": "The changes that a deadline forces are spread around it, and this time falls among them. So "
    "the estimate has more early changes, or fewer, than the strategy as it is worded. Choose another time.",
    "earlier follow-up missing": "A late entry or a landmark selected these subjects after treatment could change, "
    "or after drop-out that may follow visits or events, and the time before is not weighted for. Give "
    "follow-up from time 0, and strategies such as Always.",
    "thin early risk set": "Left truncation (delayed entry) leaves fewer than 10 subjects of an arm at risk early on, "
    "so the start of its curve is a guess. Condition on survival to a later time with landmark=.",
    "poor overlap": "Positivity is nearly violated: some subjects have almost no probability of this arm, or of "
    "staying on it and uncensored, so the estimate leans on the models' extrapolation and the interval may not cover. "
    "Try an earlier time, a rule or strategy that avoids those subjects, or for arms at baseline among=Overlap() or "
    "the effect among the treated. See how the estimate moves with the weight truncation (bound).",
    "influential subjects": "Three subjects or fewer carry most of this estimate's variance, so it rests on them; a "
    "note names them, and any rare level that they share. Check their data, pool that level, or raise bound.",
    "one cluster": "All the subjects of an arm are in one cluster here, so the data hold no measure of how clusters "
    "differ, and there is no interval. Pool subgroups, or leave out clusters= to speak of this cluster alone.",
    "few clusters": "There are so few clusters, in all or in an arm, that the interval rests on their being alike.",
    "not converged": "Targeting did not solve the efficient influence function's equation. Raise max_steps or bound.",
    "unstable": "TMLE and AIPW, which agree in large samples, differ by more than a standard error: a few heavily "
    "weighted subjects drive the estimate. Ask for fewer times or subgroups, or truncate more by raising bound.",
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
    """Return the flags of each row, joined by '; '. A contrast has the flags of both its targets.

    `column` holds the columns of the table of targets, and `constant` [row] marks a variance of 0.
    """

    def either(condition: np.ndarray) -> np.ndarray:
        return condition[pairs.first] | condition[pairs.second]

    def recorded(name: str) -> np.ndarray:
        """Read a column that a result stored by an earlier release may lack. Such a result keeps its flags."""
        return either(column[name]) if name in column else np.zeros_like(constant)

    no_events, nobody = either(column["events"] == 0), either(column["at_risk"] == 0)
    on_boundary = constant | (either(column["absolute"]) & (estimator == "tmle"))
    zero_reference = (value[pairs.second] == 0) & (scale == "ratio") & (pairs.first != pairs.second)
    not_reached = either((column["interval"] == "inverted") & np.isnan(value))
    undefined = ~np.isfinite(pairs.value + pairs.by_first + pairs.by_second)
    conditions = {
        "check the data": either(column["doubted"]),
        "missing confounder": recorded("missing_confounder") & (estimator != "unadjusted"),
        "not reached": not_reached,
        "tied quantile": either(column["tied"]),
        "flat quantile": either(column["flat"]),
        "later events dropped": recorded("drops_events"),
        "earlier events unknown": recorded("lacks_earlier_events"),
        "no events": no_events,
        "few events": either(column["fewest_events"] < FEW_EVENTS),
        "past follow-up": nobody,
        "few at risk": either(column["at_risk"] < 5) & ~nobody & ~not_reached,
        "few follow": recorded("few_follow"),
        "deadline moved": recorded("deadline_moved"),
        "near a deadline": recorded("near_deadline"),
        "earlier follow-up missing": recorded("selected_early"),
        "thin early risk set": recorded("starts_thin"),
        "poor overlap": either(column["strained"]) & (estimator != "unadjusted"),
        "influential subjects": recorded("influential") & (estimator in ("tmle", "aipw", "ipw")),
        "one cluster": recorded("one_cluster"),
        "few clusters": either(column["few_clusters"]) & ~recorded("one_cluster"),
        "not converged": either(~column["converged"]) & (estimator == "tmle"),
        "unstable": either(column["unstable"] & (column["fewest_events"] >= FEW_EVENTS))
        & (estimator in ("tmle", "aipw")),
        "on the boundary": on_boundary & ~(no_events | undefined | either(column["tied"]) | recorded("one_cluster")),
        "out of range": either((value > column["limit"]) | ((value < 0) & ~np.isnan(column["limit"]))),
        "undefined: the reference is 0": zero_reference,
        "undefined": undefined & ~zero_reference & ~not_reached,
    }
    return ["; ".join(name for name, holds in conditions.items() if holds[row]) for row in range(len(constant))]
