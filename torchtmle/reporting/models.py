"""The sentences of the methods paragraph that say which models were fitted, and how."""

from __future__ import annotations

import re
from typing import Any

import pandas as pd

from torchtmle.nuisances.library import LATER_OUTCOMES
from torchtmle.nuisances.super_learner import ENSEMBLE
from torchtmle.reporting.answer import listed
from torchtmle.results.result import Result
from torchtmle.results.wording import outcome_name

_LEARNERS = {
    "MarginalHazard": "the Nelson-Aalen estimator in each arm",
    "ProportionalHazard": "a proportional hazards model",
    "PoissonHAL": "the Poisson highly adaptive lasso",
    "NeuralHazard": "a neural network",
    "BoostedHazard": "gradient-boosted trees",
    "AdditiveHazard": "a penalised additive model",
    "AdditivePropensity": "penalised additive logistic regression",
    "HALPropensity": "the logistic highly adaptive lasso",
    "KnownHazard": "a function given as known",
    "MeanPropensity": "the arms' overall shares",
    "LogisticPropensity": "logistic regression",
    "SplinePropensity": "logistic regression on splines",
    "NeuralPropensity": "a neural network",
    "BoostedPropensity": "gradient-boosted trees",
    "KnownPropensity": "probabilities given as known",
    "HistoryRegression": "quasi-Poisson regression",
}
_KNOWN = ("KnownHazard", "KnownPropensity")
_BLIND = ("MarginalHazard", "MeanPropensity")


def fitted_learners(result: Result) -> pd.DataFrame:
    """The learners that were tried, which may have stood in for those asked for, with their `kind` and any `terms`."""
    table, libraries = result.diagnostics["learners"], result.config["nuisances"]["libraries"]
    table = table[table["learner"] != ENSEMBLE]
    described = [
        libraries.get(outcome, libraries.get(_library_of(outcome), {})).get(name, {"class": name})
        for outcome, name in zip(table["outcome"], table["learner"], strict=True)
    ]
    terms = [bool(one.get("terms")) and one["class"] != "HistoryRegression" for one in described]
    return table.assign(kind=[one["class"] for one in described], terms=terms)


def _library_of(outcome: str) -> str:
    """Of an outcome that has none of its own."""
    return (
        "deviation"
        if outcome.startswith("change ")
        else re.sub(" (at visits|at recurrences|under a free choice)$", "", outcome)
    )


def propensity_is_known(config: dict[str, Any]) -> bool:
    library = config["nuisances"].get("libraries", {}).get("treatment", {})
    return [learner["class"] for learner in library.values()] == ["KnownPropensity"]


def use_of_covariates(result: Result) -> str:
    """Whether the models that have any weight were given "all" the covariates, "none", or perhaps "some"."""
    if not result.config["nuisances"]:
        return "some"
    learners = fitted_learners(result).query("error == '' and kind != 'HistoryRegression'")
    is_blind, used = learners["kind"].isin(_BLIND), learners.get("weight_used", learners["weight"]) > 0
    if (~is_blind & ~learners["kind"].isin(_KNOWN) & ~learners["terms"] & used).any():
        return "all"
    return "none" if is_blind.all() else "some"


def model_sentences(result: Result) -> list[str]:
    config, fitted = result.config, result.config["nuisances"]
    if not fitted:
        return ["The hazards and treatment probabilities were supplied as predictions made outside the package."]
    learners, first = fitted_learners(result), " in the first split" * (fitted.get("repeats", 1) > 1)
    libraries = {outcome: _library(part) for outcome, part in learners.groupby("outcome", sort=False)}
    treatment, later, hazards = (
        libraries.pop("treatment", None),
        libraries.pop(LATER_OUTCOMES, None),
        dict[str, list[str]](),
    )
    for outcome, library in libraries.items():
        hazards.setdefault(library, []).append(outcome_name(outcome, config))
    sentences = [
        f"The {'hazards' if len(outcomes) > 1 else 'hazard'} of {listed(outcomes, 30)} came from {library}."
        for library, outcomes in hazards.items()
    ]
    if later:
        sentences.append(f"The outcomes after each window, given the history at its start, came from {later}.")
    if treatment:
        source = "were taken as known" if propensity_is_known(config) else f"came from {treatment}"
        sentences.append(f"The treatment probabilities {source}.")
    if len(failed := learners[learners["error"] != ""]):
        names = [f"{row.learner} for {outcome_name(row.outcome, config)}" for row in failed.itertuples()]
        sentences.append(f"These learners failed{first} and had no weight: {listed(names)}.")
    if len(thinned := learners[learners["note"].str.contains("a weighted random")]):
        names = [f"{row.learner} for {outcome_name(row.outcome, config)}" for row in thinned.itertuples()]
        sentences.append(
            f"These were fitted to the rows with an event and a weighted sample of the rest: {listed(names)}."
        )
    if learners.loc[learners["error"] == "", "outcome"].duplicated().any():
        choice = "single learner" if fitted["ensemble"] == "discrete" else "convex combination of learners"
        sentences.append(
            f"A super learner took the {choice} with the least {fitted['folds']}-fold cross-validated loss."
        )
    if fitted.get("undersmoothed"):
        shifted = learners.loc[learners["weight"] != learners["weight_used"], "outcome"].unique()
        names = [outcome_name(outcome, config) for outcome in shifted]
        sentences.append(
            f"For {listed(names)}, its weights were then shifted towards the less smoothed learners{first}."
        )
    if fitted.get("calibration_slope") is not None:
        sentences.append("The treatment probabilities were recalibrated by logistic regression.")
    if stretches := fitted.get("stretch"):
        factors = [f"{factor:.2f} for {outcome_name(outcome, config)}" for outcome, factor in stretches.items()]
        sentences.append(
            f"To undo shrinkage, predictions were stretched about their mean on the log scale{first}, by "
            f"{listed(factors)}."
        )
    if not learners["kind"].isin(_KNOWN).all():
        how = "came from fits to all subjects, without cross-fitting"
        how = f"were cross-fitted over {fitted['folds']} folds" if fitted["cross_fit"] else how
        sentences.append(f"Predictions {how} (seed {fitted['seed']}{first}).")
    if first:
        sentences.append(f"Estimates are the mean over {fitted['repeats']} splits, whose spread adds to the variance.")
    return sentences


def _library(learners: pd.DataFrame) -> str:
    names = [
        _LEARNERS.get(row.kind, row.kind)
        + " with chosen terms" * row.terms
        + ("" if row.learner == row.kind else f" ({row.learner})")
        for row in learners.itertuples()
    ]
    return f"a super learner of {listed(names)}" if len(names) > 1 else names[0]
