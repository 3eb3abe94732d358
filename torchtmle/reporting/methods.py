"""The methods paragraph, which says what this run did and which models it fitted."""

from __future__ import annotations

import re
from typing import Any

import pandas as pd

from torchtmle.nuisances.library import LATER_OUTCOMES
from torchtmle.nuisances.super_learner import ENSEMBLE
from torchtmle.plots.selection import time_name
from torchtmle.reporting.answer import intervention_labels, listed
from torchtmle.reporting.protocol import strategy_sentences
from torchtmle.results import wording
from torchtmle.results.display import quantities
from torchtmle.results.result import Result, notes_of
from torchtmle.results.wording import deviations

_ALGORITHMS = {
    "OneStep": "by one-step TMLE, along the universal least favourable submodel",
    "Iterative": "by iterative TMLE, with one fluctuation parameter for each cause in each round",
}
_SUMMARIES = {
    "quantile": "Limits for quantiles came from inverting pointwise intervals for the cumulative incidence.",
    "hazard_ratio": "The hazard ratio is the marginal one, which Cox regression would estimate without censoring.",
    "average_hazard": "The average hazard is the cumulative incidence divided by the restricted mean survival time.",
    "while_alive_rate": "The while-alive rate is the mean count divided by the restricted mean survival time.",
    "win": "Wins compare the first events of two independent subjects, one under each intervention.",
    "time_in_favour": "The restricted mean time in favour is the time during which a subject under one intervention is "
    "in a better state than an independent subject under the other, less the time in a worse one.",
}
_PATHS = (
    "What happened to the living was estimated by targeted sequential regression on the whole history, without a "
    "Markov assumption."
)
_RULES = {"Dynamic": "dynamic, a rule on baseline covariates", "Stochastic": "stochastic, with fixed probabilities"}
_MOST_NAMED = 30
_COUNTING = ("MeanCount", "WhileAliveRate", "AreaUnderCount")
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


def sentences(result: Result, level: float) -> list[str]:
    """Write the methods paragraph, as a list of sentences."""
    config, summary = result.config, result.summary(level=level)
    extended = ", extended to longitudinal follow-up" if config.get("history") else ""
    opening = (
        "We used targeted maximum likelihood estimation (TMLE) for time-to-event outcomes in continuous time, the "
        f"method of Rytgaard, Eriksson and van der Laan{extended}, as implemented in torchtmle "
        f"{config['versions']['torchtmle']}."
    )
    return [
        opening,
        *notes_of(result).texts("selection"),
        *_covariates(result),
        *_imputation(config),
        *_events(result),
        *_design(config),
        *_question(summary, config),
        *_targets(summary, config),
        *_history(result),
        *model_sentences(result),
        *_targeting(result),
        *_inference(summary, config, level),
        *_companions(result),
    ]


def _columns(names: list[str], config: dict[str, Any]) -> str:
    return listed([wording.column_name(name, config) for name in names], _MOST_NAMED)


def _in_column(role: str, config: dict[str, Any]) -> str:
    """Say which column has a `role`, such as the weights. Values that were given in place of a column have no name."""
    name = config["data"]["columns"][role]
    return "that were given" if name == f"({role})" else f"of {wording.column_name(name, config)}"


def _covariates(result: Result) -> list[str]:
    config, use = result.config, use_of_covariates(result)
    included, names = f"The analysis included {config['data']['subjects']:,} subjects", wording.covariates_used(config)
    if use == "none":
        return [f"{included} and used no covariates."]
    if not names:
        return [f"{included}, with no baseline covariates."]
    if use == "some":
        return [f"{included}, with {_columns(names, config)} at baseline available to the models."]
    found = [f"{included} and adjusted for {_columns(names, config)} at baseline."]
    if (baseline := result.diagnostics.get("baseline")) is not None:
        incomplete = baseline.loc[baseline["kind"] == "missing", "covariate"].unique().tolist()
        if incomplete and "imputations" not in config:
            found.append(
                f"Missing values of {_columns(incomplete, config)} were marked by an indicator, and any missing "
                "number was replaced by the median."
            )
    return found


def _imputation(config: dict[str, Any]) -> list[str]:
    if not (count := config.get("imputations")):
        return []
    how = f"The data had been imputed {count} times before the analysis."
    if imputed := config["data"].get("imputed"):
        how = (
            f"Missing values of {_columns(imputed, config)} were assumed to be missing at random, and were imputed "
            f"{count} times by chained equations, with predictive mean matching for numbers and multinomial regression "
            "for categories. The imputation model had the other covariates, the treatment, and the events and the "
            "Nelson-Aalen cumulative hazard of each cause and of censoring, with their products with the treatment."
        )
    return [
        how,
        "Each completed data set was analysed as follows, with figures given for the first, and the estimates were "
        "pooled by Rubin's rules on the scales of their intervals, with Barnard and Rubin's degrees of freedom.",
    ]


def _events(result: Result) -> list[str]:
    config, parts, who = result.config, [], "clones" if "strategies" in result.config else "subjects"
    for row in result.diagnostics["counts"].to_dict("records"):
        events = [f"{wording.cause_name(one, config)} ({row[f'event {one}']:,})" for one in config["data"]["causes"]]
        arm = wording.intervention_name(str(row["arm"]), config)
        parts.append(f"{listed(events, _MOST_NAMED)} among the {row['subjects']:,} {who} under {arm}")
    return [f"The events during follow-up were {'; '.join(parts)}."]


def _targets(summary: pd.DataFrame, config: dict[str, Any]) -> list[str]:
    parts, unit = [], wording.time_unit(config)
    for name, rows in quantities(summary, config):
        estimand, times = rows["estimand"].iloc[0], rows["time"].unique()
        when = listed((f"{time:g}" for time in times), len(times))
        when = f"probability {when}" if estimand == "quantile" else f"{when} {unit}" if unit else f"time {when}"
        parts.append(f"{name[0].lower()}{name[1:]} at {when}")
    return [f"The targets were {'; '.join(parts)}."]


def _design(config: dict[str, Any]) -> list[str]:
    data, found = config["data"], []
    recurrent = data.get("recurrent", [])
    terminal = [wording.cause_name(cause, config) for cause in data["causes"] if cause not in recurrent]
    if nonfatal := data.get("nonfatal", []):
        found.append(
            f"Follow-up went on after {listed(wording.cause_name(cause, config) for cause in nonfatal)}, which counted "
            "once. Whether it had happened, and the time since then, were part of the history."
        )
    if recurrent := [cause for cause in recurrent if cause not in nonfatal]:
        is_counted = any(one["class"] in _COUNTING for one in config["question"]["estimands"])
        found.append(
            f"Every recurrence was {'counted' if is_counted else 'recorded'} "
            f"({listed(wording.cause_name(cause, config) for cause in recurrent)})"
            + f", until {' or '.join(terminal)} ended the count" * bool(terminal)
            + ". The count so far and the time since the last event were part of the history."
        )
    if len(terminal) > 1:
        found.append(
            f"The causes {listed(terminal, _MOST_NAMED)} were treated as competing risks: each had a cause-specific "
            "hazard, and the risk of each is its cumulative incidence."
        )
    if data.get("delayed_entry"):
        found.append(
            "Follow-up was subject to left truncation (delayed entry): subjects were at risk from their own entry, "
            "estimates average over those who entered, and the estimator is not doubly robust."
        )
    if data.get("landmark"):
        found.append(f"Estimates are conditional on being free of events at {time_name(data['landmark'], config)}.")
    if "weights" in data["columns"]:
        found.append(f"Subjects were weighted by the sampling weights {_in_column('weights', config)}.")
    return found


def _question(summary: pd.DataFrame, config: dict[str, Any]) -> list[str]:
    question, names = config["question"], intervention_labels(summary, config)
    given = question["interventions"] if isinstance(question["interventions"], list) else [question["interventions"]]
    kinds = [_RULES.get(one.get("class", "")) if isinstance(one, dict) else None for one in given]
    kinds += [None] * (len(names) - len(kinds))
    arms, described = [str(arm) for arm in config["data"]["arms"]], []
    for name, kind in zip(names, kinds, strict=True):
        everyone = " for everyone" * (name in arms)
        described.append(f"{name} ({kind})" if kind else wording.intervention_name(name, config) + everyone)
    found = [f"The {'interventions were' if len(names) > 1 else 'intervention was'} {listed(described, 20)}."]
    found = strategy_sentences(config) if "strategies" in config else found
    if isinstance(question["among"], dict):
        found.append("Effects were averaged over the overlap population, with weights e (1 - e) for propensity e.")
    elif question["among"] is not None:
        found.append(f"Effects were averaged over the subjects who received {wording.among_name(config)}.")
    if len(groups := summary["subgroup"].unique()[1:]):
        names = [wording.level_name(group, config) for group in groups]
        found.append(f"Estimates were also made in the subgroups {listed(names)}.")
    described_by = _SUMMARIES | _tiers(config)
    found += [described_by[name] for name in dict.fromkeys(question.get("summaries", [])) if name in described_by]
    return found + [_PATHS] * ("tiers" in question)


def _tiers(config: dict[str, Any]) -> dict[str, str]:
    """Describe each estimand that reads events that do not end follow-up, by its name."""
    found = {}
    for name, causes in config["question"].get("tiers", {}).items():
        tiers = [wording.cause_name(cause, config) for cause in causes]
        found[name] = f"A subject's state was the worst event so far, of {' over '.join(tiers)}."
        if name == "win":
            found[name] = (
                f"Two independent subjects, one under each intervention, were compared on "
                f"{', and then on '.join(tiers)}. Among survivors, fewer events won, and then a later last event."
            )
        elif name == "time_in_favour":
            found[name] = (
                f"{_SUMMARIES[name]} The tiers were {' over '.join(tiers)}, with each count a state of its own."
            )
        elif name == "event_free_survival":
            found[name] = f"Event-free survival ended at the first of {listed(tiers)}."
    return found


def _history(result: Result) -> list[str]:
    config, found = result.config, []
    history, count = config.get("history"), deviations(result.config)
    if count:
        found.append(
            f"Estimates are per protocol, had everyone stayed on their baseline arm: the {count:,} subjects who "
            "deviated were artificially censored then. The weights allow for that; the unadjusted estimate does not."
        )
    elif "deviation" in config["data"]["columns"] and "strategies" not in config:
        found.append("Nobody deviated from their baseline arm, so per protocol and intention to treat are the same.")
    if history is None:
        return found
    processes = "censoring" + (
        " and changes of treatment" if "strategies" in config else " and deviation" * bool(count)
    )
    if history["covariates"]:
        names = _columns(history["covariates"], config)
        lags = ", and their previous values and the times since they changed" * config["nuisances"].get("lags", False)
        found.append(
            f"The models of {processes} were given the time-varying covariates ({names}), with the last value carried "
            f"forward between visits{lags}."
        )
    if triggers := config["nuisances"].get("triggers"):
        found.append(
            f"The models of {processes} had the time since the last trigger as a second time scale, in bands chosen by "
            f"a modified BIC. The triggers were: {', '.join(triggers)}."
        )
    if len(landmarks := history["landmarks"]) > 1:
        how = "cross-fitted " * config["nuisances"]["cross_fit"] + "sequential regression"
        found.append(
            f"Time was cut into {len(landmarks)} windows at the times {listed((f'{t:g}' for t in landmarks), 61)}; "
            f"the event hazards within each were modelled on the history at its start, and {how} (iterated conditional "
            "expectations) linked each window to the next."
        )
    if history.get("visits_within_windows"):
        found.append(
            "The history also changed within windows, so the estimate relies on the models of treatment and of "
            f"{processes}, and is not doubly robust."
        )
    return found


def _targeting(result: Result) -> list[str]:
    config = result.config
    name, windows = config["targeting"]["class"], len((config.get("history") or {}).get("landmarks", [0]))
    place = "loss" if config["targeting"].get("fluctuation") == "weighted" else "clever covariate"
    order = ", window by window from the last to the first," if windows > 1 else ""
    found = [
        f"The event hazards, estimated on {config['cells']} time cells, were targeted for all estimates jointly{order} "
        f"{_ALGORITHMS.get(name, f'by {name}')}, with the inverse probability of treatment and censoring weights in "
        f"the {place}."
    ]
    if len(result.diagnostics["trace"]) == 1 and result.converged and "repeats" not in result.diagnostics:
        found.append("The initial fit already met the stopping rule, so targeting took no step.")
    bound = f"bounded below at {config['bound']:.3g}"
    if config["data"].get("delayed_entry"):
        observed, bound = "being under observation", f"{bound} times the share of subjects who had entered"
    else:
        observed = "remaining on it and uncensored" if deviations(config) else "remaining uncensored"
    given = "following a strategy" if "strategies" in config else "receiving an arm"
    relative = "" if config["question"]["among"] is None else ", relative to the target population,"
    purpose = "Weight truncation guarded against near violations of positivity"
    return [*found, f"{purpose}: the probability of {given} and {observed}{relative} was {bound}."]


def _inference(summary: pd.DataFrame, config: dict[str, Any], level: float) -> list[str]:
    data, is_larger = config["data"], config.get("variance") == "larger"
    # A result with a history that was stored without this count had the empirical variance, whatever its setting.
    if (
        is_larger
        and "recurrent" not in data
        and (not config.get("history") or "visits_within_windows" in config["history"])
    ):
        errors = "the larger of the influence function's empirical variance and its variance under the fitted model"
    else:
        errors = "the empirical variance of the influence function"
    found = [f"Standard errors came from {errors}."]
    if is_larger and config["nuisances"].get("noise"):
        found.append("The variance was raised to allow for the noise of undersmoothed hazards.")
    if data["clusters"]:
        clusters = f"{data['clusters']:,} clusters {_in_column('clusters', config)}"
        found.append(f"Standard errors allow for dependence within the {clusters}.")
    if config.get("few_clusters_corrected"):
        found.append("Each cluster's residual was corrected for its leverage, and intervals use Student's t.")
    if config.get("strata_counted"):
        found.append(f"Standard errors allow for randomisation within the strata {_in_column('strata', config)}.")
    intervals = f"Intervals are pointwise at the {100 * level:g}% level"
    if (summary[summary["estimand"] != "quantile"].groupby("estimand")["time"].nunique() > 1).any():
        intervals += "; simultaneous bands cover all the target times of one curve"
    found.append(f"{intervals}.")
    if summary["flag"].str.contains("not converged").any():
        found.append("Targeting did not converge for some targets, which are flagged.")
    return found


def _companions(result: Result) -> list[str]:
    config, found = result.config, []
    if "intention_to_treat" in result.diagnostics:
        found.append("The intention-to-treat effect came from the same estimator, fitted without regard to deviations.")
    if (curves := result.diagnostics.get("curves")) is not None:
        models = "a second fit of the same estimator" if config["curves"]["refitted"] else "the same models"
        found.append(
            f"Adjusted curves came from {models}, targeted separately at {curves['time'].nunique()} times up to "
            f"{time_name(curves['time'].max(), config)}, with a simultaneous band over those times."
        )
    return found


def fitted_learners(result: Result) -> pd.DataFrame:
    """Tabulate the learners that were fitted, stand-ins included, with their `kind` and whether they had `terms`."""
    table, libraries = result.diagnostics["learners"], result.config["nuisances"]["libraries"]
    table = table[table["learner"] != ENSEMBLE]
    described = [
        libraries.get(outcome, libraries.get(_library_of(outcome), {})).get(name, {"class": name})
        for outcome, name in zip(table["outcome"], table["learner"], strict=True)
    ]
    terms = [bool(one.get("terms")) and one["class"] != "HistoryRegression" for one in described]
    return table.assign(kind=[one["class"] for one in described], terms=terms)


def _library_of(outcome: str) -> str:
    """Name the library that an outcome without one of its own shares, as "censoring at visits" does "censoring"."""
    if outcome.startswith("change "):
        return "deviation"
    return re.sub(" (at visits|at recurrences|under a free choice)$", "", outcome)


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
    treatment, later = libraries.pop("treatment", None), libraries.pop(LATER_OUTCOMES, None)
    hazards: dict[str, list[str]] = {}
    for outcome, library in libraries.items():
        hazards.setdefault(library, []).append(wording.outcome_name(outcome, config))
    found = [
        f"The {'hazards' if len(outcomes) > 1 else 'hazard'} of {listed(outcomes, 30)} came from {library}."
        for library, outcomes in hazards.items()
    ]
    if later:
        found.append(f"The sequential regression of later outcomes on each window's history used {later}.")
    if treatment:
        source = "were taken as known" if wording.propensity_is_known(config) else f"came from {treatment}"
        found.append(f"The treatment probabilities (propensity scores) {source}.")
    if len(failed := learners[learners["error"] != ""]):
        found.append(f"These learners failed{first} and had no weight: {_named(failed, config)}.")
    if len(sampled := learners[learners["case_control"]]):
        sample = "a case-control sample, the rows with an event and a weighted sample of the rest"
        found.append(f"These were fitted to {sample}: {_named(sampled, config)}.")
    if learners.loc[learners["error"] == "", "outcome"].duplicated().any():
        choice = "single learner" if fitted["ensemble"] == "discrete" else "convex combination of learners"
        found.append(f"A super learner took the {choice} with the least {fitted['folds']}-fold cross-validated loss.")
    if fitted.get("undersmoothed"):
        shifted = learners.loc[learners["weight"] != learners["weight_used"], "outcome"].unique()
        names = [wording.outcome_name(outcome, config) for outcome in shifted]
        found.append(f"For {listed(names)}, its weights were then shifted towards the less smoothed learners{first}.")
    if fitted.get("calibration_slope") is not None:
        found.append("The treatment probabilities were recalibrated by logistic regression.")
    if stretches := fitted.get("stretch"):
        factors = [f"{factor:.2f} for {wording.outcome_name(outcome, config)}" for outcome, factor in stretches.items()]
        found.append(
            f"To undo shrinkage, predictions were recalibrated by stretching them about their mean on the log "
            f"scale{first}, by a factor of {listed(factors, _MOST_NAMED)}."
        )
    if not learners["kind"].isin(_KNOWN).all():
        how = "came from fits to all subjects, without cross-fitting"
        how = f"were cross-fitted over {fitted['folds']} folds" if fitted["cross_fit"] else how
        found.append(f"Predictions {how} (seed {fitted['seed']}{first}).")
    if first:
        found.append(f"Estimates are the mean over {fitted['repeats']} splits, whose spread adds to the variance.")
    return found


def _named(learners: pd.DataFrame, config: dict[str, Any]) -> str:
    return listed(f"{row.learner} for {wording.outcome_name(row.outcome, config)}" for row in learners.itertuples())


def _library(learners: pd.DataFrame) -> str:
    names = [
        _LEARNERS.get(row.kind, row.kind)
        + " with chosen terms" * row.terms
        + ("" if row.learner == row.kind else f" ({row.learner})")
        for row in learners.itertuples()
    ]
    return f"a super learner of {listed(names)}" if len(names) > 1 else names[0]
