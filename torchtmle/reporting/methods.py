"""A methods paragraph that says what this run did."""

from __future__ import annotations

from typing import Any

import pandas as pd

from torchtmle.plots.selection import outcome_name
from torchtmle.reporting.answer import intervention_labels, listed
from torchtmle.results.display import intervention_name

_LEARNERS = {
    "MarginalHazard": "the Nelson-Aalen estimator in each arm",
    "ProportionalHazard": "a proportional hazards model",
    "PoissonHAL": "the Poisson highly adaptive lasso",
    "NeuralHazard": "a neural network",
    "BoostedHazard": "gradient-boosted trees",
    "AdditiveHazard": "a penalised additive model",
    "AdditivePropensity": "penalised additive logistic regression",
    "HALPropensity": "the logistic highly adaptive lasso",
    "KnownHazard": "a hazard given as known",
    "MeanPropensity": "the arms' overall shares",
    "LogisticPropensity": "logistic regression",
    "SplinePropensity": "logistic regression on splines",
    "BoostedPropensity": "gradient-boosted trees",
    "KnownPropensity": "probabilities given as known",
}
_ALGORITHMS = {
    "OneStep": "by one-step TMLE, along the universal least favourable submodel",
    "Iterative": "by iterative TMLE, with one fluctuation parameter for each cause in each round",
}
_SUMMARIES = {
    "quantile": "Limits for quantiles came from inverting pointwise intervals for the risk.",
    "hazard_ratio": "The hazard ratio is the marginal one, which Cox regression would estimate without censoring.",
    "average_hazard": "The average hazard is the risk divided by the restricted mean survival time.",
    "win": "Wins compare the first events of two independent subjects, one under each intervention.",
}
_RULES = {"Dynamic": "dynamic, a rule on baseline covariates", "Stochastic": "stochastic, with chances taken as fixed"}


def paragraph(summary: pd.DataFrame, config: dict[str, Any], level: float) -> str:
    opening = (
        "We used targeted maximum likelihood estimation (TMLE) for time-to-event outcomes in continuous time, the "
        f"method of Rytgaard, Eriksson and van der Laan, as implemented in torchtmle {config['versions']['torchtmle']}."
    )
    parts = [_data(config), _question(summary, config), _nuisances(config), _targeting(config)]
    return " ".join([opening, *(sentence for part in parts for sentence in part), *_inference(summary, config, level)])


def propensity_is_known(config: dict[str, Any]) -> bool:
    library = config["nuisances"].get("libraries", {}).get("treatment", {})
    return [learner["class"] for learner in library.values()] == ["KnownPropensity"]


def _data(config: dict[str, Any]) -> list[str]:
    data = config["data"]
    adjusted = f"adjusted for {listed(data['covariates'], 30)}" if data["covariates"] else "used no covariates"
    sentences = [f"The analysis included {data['subjects']:,} subjects and {adjusted}."]
    if len(data["causes"]) > 1:
        causes = listed(outcome_name(f"event {cause}", config) for cause in data["causes"])
        sentences.append(f"The causes {causes} were treated as competing risks.")
    if data.get("delayed_entry"):
        sentences.append("Subjects were at risk from their own entry, and estimates average over those who entered.")
    if data.get("landmark"):
        sentences.append(f"Estimates are conditional on being free of events at time {data['landmark']:g}.")
    if "weights" in data["columns"]:
        sentences.append(f"Subjects were weighted by the sampling weights in {data['columns']['weights']}.")
    return sentences


def _question(summary: pd.DataFrame, config: dict[str, Any]) -> list[str]:
    asked, names = config["question"], intervention_labels(summary, config)
    given = asked["interventions"] if isinstance(asked["interventions"], list) else [asked["interventions"]]
    kinds = [_RULES.get(one.get("class", "")) if isinstance(one, dict) else None for one in given]
    kinds += [None] * (len(names) - len(kinds))
    described = [
        f"{name} ({kind})" if kind else f"{intervention_name(name, config)} for everyone"
        for name, kind in zip(names, kinds, strict=True)
    ]
    sentences = [f"The {'interventions were' if len(names) > 1 else 'intervention was'} {listed(described, 20)}."]
    if isinstance(asked["among"], dict):
        sentences.append("Effects were averaged over the overlap population, with weights e (1 - e) for propensity e.")
    elif asked["among"] is not None:
        arm = intervention_name(str(asked["among"]), config)
        sentences.append(f"Effects were averaged over the subjects who received {arm}.")
    if len(groups := summary["subgroup"].unique()[1:]):
        sentences.append(f"They were also estimated in the subgroups {listed(groups)}.")
    return sentences + [_SUMMARIES[name] for name in asked.get("summaries", []) if name in _SUMMARIES]


def _nuisances(config: dict[str, Any]) -> list[str]:
    fitted = config["nuisances"]
    if not fitted:
        return ["The hazards and treatment probabilities were supplied as predictions made outside the package."]
    hazards: dict[str, list[str]] = {}
    for outcome, library in fitted["libraries"].items():
        if outcome != "treatment":
            hazards.setdefault(_library(library), []).append(outcome_name(outcome, config))
    sentences = [
        f"The {'hazards' if len(outcomes) > 1 else 'hazard'} of {listed(outcomes)} came from {library}."
        for library, outcomes in hazards.items()
    ]
    if propensity_is_known(config):
        sentences.append("The treatment probabilities were taken as known.")
    else:
        sentences.append(f"The treatment probabilities came from {_library(fitted['libraries']['treatment'])}.")
    if any(len(library) > 1 for library in fitted["libraries"].values()):
        choice = "convex combination of learners" if fitted["ensemble"] == "convex" else "single learner"
        sentences.append(
            f"A super learner took the {choice} with the least {fitted['folds']}-fold cross-validated loss."
        )
    if fitted.get("undersmoothed"):
        sentences.append("For the event hazards, its weights were then shifted towards the less smoothed learners.")
    if fitted.get("calibration_slope") is not None:
        sentences.append("The treatment probabilities were recalibrated by logistic regression.")
    if fitted.get("repeats", 1) > 1:
        sentences.append(f"Estimates are the mean over {fitted['repeats']} splits, whose spread adds to the variance.")
    if fitted["cross_fit"]:
        sentences.append(f"Predictions were cross-fitted over {fitted['folds']} folds (seed {fitted['seed']}).")
    else:
        sentences.append(f"Predictions came from fits to all subjects, without cross-fitting (seed {fitted['seed']}).")
    return sentences


def _library(library: dict[str, dict[str, Any]]) -> str:
    names = [
        _LEARNERS.get(learner["class"], learner["class"]) + ("" if name == learner["class"] else f" ({name})")
        for name, learner in library.items()
    ]
    return f"a super learner of {listed(names)}" if len(names) > 1 else names[0]


def _targeting(config: dict[str, Any]) -> list[str]:
    name = config["targeting"]["class"]
    place = "loss" if config["targeting"].get("fluctuation") == "weighted" else "clever covariate"
    return [
        f"The event hazards, on {config['cells']} time cells, were updated for all targets jointly "
        f"{_ALGORITHMS.get(name, f'by {name}')}, with the inverse probability weights in the {place}.",
        f"The chance of receiving an arm and staying uncensored was bounded below at {config['bound']:.3g}.",
    ]


def _inference(summary: pd.DataFrame, config: dict[str, Any], level: float) -> list[str]:
    data = config["data"]
    errors = "Standard errors came from the efficient influence function"
    if config.get("variance") == "larger":
        errors += ", taking the larger of its empirical variance and its variance under the fitted model"
    if data["clusters"]:
        errors += (
            f", and allow for dependence within the {data['clusters']:,} clusters of {data['columns']['clusters']}"
        )
    intervals = f"Intervals are pointwise at the {100 * level:g}% level"
    if summary.groupby(["estimand", "cause"], sort=False)["time"].nunique().max() > 1:
        intervals += "; bands hold at all the target times of one curve together"
    sentences = [f"{errors}.", f"{intervals}."]
    if config.get("few_clusters_corrected"):
        sentences.append("Each cluster's residual was corrected for its leverage, and intervals use Student's t.")
    if config.get("strata_counted"):
        sentences.append(f"They allow for randomisation within the strata of {data['columns']['strata']}.")
    if summary["flag"].str.contains("not converged").any():
        sentences.append("Targeting did not converge for some targets, which are flagged.")
    return sentences
