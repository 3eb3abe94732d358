"""Two ways in which an estimate can be wrong though its weights look well: gaps in a confounder, and a few subjects.

Each function returns which targets to flag, and notes that name the covariate or the subjects.
"""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from torchtmle.data.cohort import Cohort
from torchtmle.data.labels import factorize
from torchtmle.imputation import predictors
from torchtmle.inference.estimates import Estimates

# A bias of this many standard errors brings the coverage of a 95% interval down to about 93.5%.
_HARMFUL_BIAS = 0.35
# A covariate is a confounder only if its relation to the treatment is beyond chance at this level.
_CHANCE = 0.01
# So few subjects are few, if a target has at least `_LEAST_EVENTS`. With fewer, it is flagged for those.
_FEW, _LEAST_EVENTS = 3, 10
# A level is rare if no more than this share of the subjects have it.
_RARE = 0.02


def missing_confounders(cohort: Cohort, targets: pd.DataFrame, horizon: float) -> tuple[np.ndarray, list[str]]:
    """Find the targets that the median, in place of a confounder's missing values, may have biased.

    The subjects with a gap are in effect not adjusted for that covariate. So the bias is about their share, times the
    bias that leaving it out would bring to the subjects who have it. And if the gaps themselves follow from the arm and
    the outcome, as they can in a trial too, adjusting for their indicator is a bias of its own.
    """
    gaps = cohort.covariates.isna()
    gaps = gaps.loc[:, gaps.any() & ~gaps.all()]
    if gaps.empty:
        return np.zeros(len(targets), dtype=bool), []
    # Covariates that are missing together, such as the results of one blood test, cannot stand in for each other.
    together = gaps.T.to_numpy(float) @ gaps.to_numpy(float) >= gaps.sum().to_numpy()[:, None] / 2
    groups = {tuple(gaps.columns[row]): name for name, row in zip(gaps.columns, together, strict=True)}
    causes = [one.residual for one in predictors.causes_counted(cohort, horizon)]
    outcomes = np.column_stack([np.sum(causes[: len(cohort.terminal) or None], axis=0), *causes])
    change = predictors.first_change_counted(cohort, horizon).residual
    treatments = np.column_stack([predictors.arm_indicators(cohort), change])
    # [group, treatment, outcome], in standard errors of the whole sample.
    of_values, of_gaps = [], []
    for group, name in groups.items():
        known = ~gaps[list(group)].any(axis=1).to_numpy()
        others = cohort.matrix[:, [column.source not in group for column in cohort.encoding.columns]]
        values = np.hstack([predictors.scores(cohort.covariates[one][known]) for one in group])
        shift = _shift(values, others[known], treatments[known], outcomes[known])
        of_values.append(shift * gaps[name].mean() / np.sqrt(known.mean().clip(1e-9)))
        of_gaps.append(-_shift(gaps[[name]].to_numpy(float), others, treatments, outcomes))
    biases = np.array(max(of_values, of_gaps, key=lambda parts: np.abs(np.sum(parts, axis=0)).max()))
    total = np.abs(biases.sum(0))
    sizes = total.max(0)[targets["status"]] * np.sqrt(targets["subjects"] / targets["subjects"].max())
    flagged = (sizes > _HARMFUL_BIAS).to_numpy()
    if not flagged.any():
        return flagged, []
    outcome = targets["status"][sizes.idxmax()]
    parts = biases[:, total[:, outcome].argmax(), outcome]
    parts = parts * np.sign(parts.sum())
    names = dict.fromkeys(x for group, part in zip(groups, parts, strict=True) if part > parts.max() / 4 for x in group)
    listed = ", ".join(f"{name!r} ({gaps[name].mean():.0%} missing)" for name in names)
    return flagged, [
        f"Missing confounder: the values of {listed}, or the gaps, go with both the treatment and the outcome. With "
        f"the median in the gaps, an estimate may be biased by about {sizes.max():.1f} standard errors. Use multiple "
        "imputation, as with imputations=20, unless whoever chose the treatment had those gaps too. If a blank means "
        "none, write that in."
    ]


def _shift(own: np.ndarray, others: np.ndarray, treatments: np.ndarray, outcomes: np.ndarray) -> np.ndarray:
    """Find how far leaving out the columns `own` moves an effect, in its standard errors: [treatment, outcome].

    The effect is that in a linear regression of the `outcomes` on one of the `treatments` and the `others`.
    """
    bias = np.zeros((treatments.shape[1], outcomes.shape[1]))
    if (spare := len(own) - others.shape[1] - own.shape[1] - 2) < _LEAST_EVENTS:
        return bias
    residuals = _residuals(predictors.standardised(np.hstack([own, treatments, outcomes])), others)
    own, treatments, outcomes = np.split(residuals, np.cumsum([own.shape[1], treatments.shape[1]]), axis=1)
    for place, (treatment, adjusted) in enumerate(zip(treatments.T, _residuals(treatments, own).T, strict=True)):
        before, after = treatment @ treatment, adjusted @ adjusted
        if after > 1e-6 and chdtrc(own.shape[1], spare * (before / after - 1)) < _CHANCE:
            shift = (treatment / before - adjusted / after) @ outcomes
            se = np.sqrt(np.square(outcomes).mean(0).clip(1e-12) / before)
            bias[place] = shift / se
    return bias


def _residuals(values: np.ndarray, design: np.ndarray) -> np.ndarray:
    """Take from each column of centred `values` its least squares fit by the `design`."""
    design = predictors.standardised(design)
    gram = design.T @ design + 1e-6 * np.eye(design.shape[1])
    return values - design @ np.linalg.solve(gram, design.T @ values)


def influential_subjects(cohort: Cohort, targets: pd.DataFrame, estimates: Estimates) -> tuple[np.ndarray, list[str]]:
    """Find the targets of whose variance a few subjects carry most. `cohort` has a row for each influence value."""
    assert estimates.influence is not None
    weight, variance = estimates.sampling.weight / len(cohort), np.square(estimates.se)
    shares = np.zeros(len(targets))
    for target in np.flatnonzero((targets["fewest_events"] >= _LEAST_EVENTS) & (variance > 0)):
        squares = np.square(weight * estimates.influence[:, target])
        shares[target] = np.partition(squares, -_FEW)[-_FEW:].sum() / max(variance[target], squares.sum())
    if not (flagged := shares > 0.5).any():
        return flagged, []
    worst = int(shares.argmax())
    squares = np.square(weight * estimates.influence[:, worst])
    squares /= max(variance[worst], squares.sum())
    top = np.argsort(-squares, kind="stable")[:_FEW]
    top = top[: np.searchsorted(squares[top].cumsum(), 0.5, "right") + 1]
    places = ", ".join(str(place) for place in np.sort(np.flatnonzero(cohort.kept)[top]) + 1)
    who = f"subject {places} carries" if len(top) == 1 else f"subjects {places} carry"
    note = (
        f"Influential subjects: {who} {squares[top].sum():.0%} of the variance of an estimate under "
        f"{targets['intervention'][worst]}, counting subjects from 1 in the order of the table. "
    )
    if level := _rare_level(cohort, top, squares):
        return flagged, [f"{note}{level} Pool that level with another, or leave out those who have it."]
    return flagged, [f"{note}Check their data, and see how the estimate moves with the weight truncation (bound)."]


def _rare_level(cohort: Cohort, top: np.ndarray, squares: np.ndarray) -> str:
    """Name the rarest level that is shared by those of the `top` subjects who carry most of their `squares`."""
    found = []
    for name, column in cohort.covariates.items():
        if predictors.is_category(column):
            codes, labels = factorize(column)
            for code in np.unique(codes[top]):
                size = np.sum(codes == code)
                if size <= _RARE * len(cohort) and squares[top] @ (codes[top] == code) > squares[top].sum() / 2:
                    level = f"{name!r} missing" if code < 0 else f"the level {labels[code]!r} of {name!r}"
                    found.append((size, f"Most of that comes with {level}, which only {size} subjects have."))
    return min(found, default=(0, ""))[1]
