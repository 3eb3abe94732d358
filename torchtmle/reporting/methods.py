"""A methods paragraph that says what this run did."""

from __future__ import annotations

import re
from typing import Any

import pandas as pd

from torchtmle.plots.selection import time_name
from torchtmle.reporting.answer import intervention_labels, listed
from torchtmle.reporting.models import model_sentences, use_of_covariates
from torchtmle.reporting.protocol import strategy_sentences
from torchtmle.results import wording
from torchtmle.results.result import Result
from torchtmle.results.wording import deviations

_ALGORITHMS = {
    "OneStep": "by one-step TMLE, along the universal least favourable submodel",
    "Iterative": "by iterative TMLE, with one fluctuation parameter for each cause in each round",
}
_SUMMARIES = {
    "quantile": "Limits for quantiles came from inverting pointwise intervals for the risk.",
    "hazard_ratio": "The hazard ratio is the marginal one, which Cox regression would estimate without censoring.",
    "average_hazard": "The average hazard is the risk divided by the restricted mean survival time.",
    "while_alive_rate": "The while-alive rate is the mean count divided by the restricted mean survival time.",
    "win": "Wins compare the first events of two independent subjects, one under each intervention.",
}
_RULES = {"Dynamic": "dynamic, a rule on baseline covariates", "Stochastic": "stochastic, with chances taken as fixed"}
_MOST_NAMED = 30
_SELECTS_ROWS = re.compile(r"^Kept the |^[\d,]+ (of \d+ )?(rows|subjects|intervals) .*were left out|^Only first events")


def sentences(result: Result, level: float) -> list[str]:
    """The paragraph, sentence by sentence."""
    config, summary = result.config, result.summary(level=level)
    extended = ", extended to follow-up with a history" if config.get("history") else ""
    opening = (
        "We used targeted maximum likelihood estimation (TMLE) for time-to-event outcomes in continuous time, the "
        f"method of Rytgaard, Eriksson and van der Laan{extended}, as implemented in torchtmle "
        f"{config['versions']['torchtmle']}."
    )
    return [
        opening,
        *(note for note in result.notes if _SELECTS_ROWS.search(note)),
        *_covariates(result),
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
    """Values that were given in place of a column have no name."""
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
        if incomplete:
            found.append(
                f"Missing values of {_columns(incomplete, config)} were marked by an indicator, and any missing "
                "number was replaced by the median."
            )
    return found


def _events(result: Result) -> list[str]:
    config, parts = result.config, []
    for row in result.diagnostics["counts"].to_dict("records"):
        events = [f"{wording.cause_name(one, config)} ({row[f'event {one}']:,})" for one in config["data"]["causes"]]
        arm = wording.intervention_name(str(row["arm"]), config)
        parts.append(f"{listed(events, _MOST_NAMED)} among the {row['subjects']:,} subjects under {arm}")
    return [f"The events during follow-up were {'; '.join(parts)}."]


def _targets(summary: pd.DataFrame, config: dict[str, Any]) -> list[str]:
    parts, unit = [], wording.time_unit(config)
    for (estimand, cause), rows in summary.groupby(["estimand", "cause"], sort=False):
        name, times = wording.quantity_name(str(estimand), cause, config), rows["time"].unique()
        when = listed((f"{time:g}" for time in times), len(times))
        when = f"probability {when}" if estimand == "quantile" else f"{when} {unit}" if unit else f"time {when}"
        parts.append(f"{name[0].lower()}{name[1:]} at {when}")
    return [f"The targets were {'; '.join(parts)}."]


def _design(config: dict[str, Any]) -> list[str]:
    data, found = config["data"], []
    recurrent = data.get("recurrent", [])
    terminal = [wording.cause_name(cause, config) for cause in data["causes"] if cause not in recurrent]
    if recurrent:
        found.append(
            f"Every recurrence was counted ({listed(wording.cause_name(cause, config) for cause in recurrent)})"
            + f", until {' or '.join(terminal)} ended the count" * bool(terminal)
            + ". The count so far and the time since the last event were part of the history."
        )
    if len(terminal) > 1:
        causes = listed(terminal, _MOST_NAMED)
        found.append(f"The causes {causes} were treated as competing risks.")
    if data.get("delayed_entry"):
        found.append(
            "Subjects were at risk from their own entry, and estimates average over those who entered; with delayed "
            "entry the estimator is not doubly robust."
        )
    if data.get("landmark"):
        found.append(f"Estimates are conditional on being free of events at {time_name(data['landmark'], config)}.")
    if "weights" in data["columns"]:
        found.append(f"Subjects were weighted by the sampling weights {_in_column('weights', config)}.")
    return found


def _question(summary: pd.DataFrame, config: dict[str, Any]) -> list[str]:
    asked, names = config["question"], intervention_labels(summary, config)
    given = asked["interventions"] if isinstance(asked["interventions"], list) else [asked["interventions"]]
    kinds = [_RULES.get(one.get("class", "")) if isinstance(one, dict) else None for one in given]
    kinds += [None] * (len(names) - len(kinds))
    arms, described = [str(arm) for arm in config["data"]["arms"]], []
    for name, kind in zip(names, kinds, strict=True):
        everyone = " for everyone" * (name in arms)
        described.append(f"{name} ({kind})" if kind else wording.intervention_name(name, config) + everyone)
    found = [f"The {'interventions were' if len(names) > 1 else 'intervention was'} {listed(described, 20)}."]
    found = strategy_sentences(config) if "strategies" in config else found
    if isinstance(asked["among"], dict):
        found.append("Effects were averaged over the overlap population, with weights e (1 - e) for propensity e.")
    elif asked["among"] is not None:
        found.append(f"Effects were averaged over the subjects who received {wording.among_name(config)}.")
    if len(groups := summary["subgroup"].unique()[1:]):
        names = [wording.level_name(group, config) for group in groups]
        found.append(f"Estimates were also made in the subgroups {listed(names)}.")
    return found + [_SUMMARIES[name] for name in dict.fromkeys(asked.get("summaries", [])) if name in _SUMMARIES]


def _history(result: Result) -> list[str]:
    config, found = result.config, []
    history, count = config.get("history"), deviations(result.config)
    if count:
        found.append(
            f"Estimates are per protocol, had everyone stayed on their baseline arm: the follow-up of the {count:,} "
            "subjects who deviated was cut then, and the unadjusted estimate simply censors them."
        )
    elif "deviation" in config["data"]["columns"] and "strategies" not in config:
        found.append("Nobody deviated from their baseline arm, so per protocol and intention to treat are the same.")
    if history is None:
        return found
    stops = "drop-out and deviation" if count else "drop-out"
    stops = "drop-out and changes of treatment" if "strategies" in config else stops
    if history["covariates"]:
        names = _columns(history["covariates"], config)
        lags = ", with their previous values and the times since they changed" * config["nuisances"].get("lags", False)
        found.append(
            f"The models of {stops} were given the latest values of {names}, carried forward between visits{lags}."
        )
    if len(landmarks := history["landmarks"]) > 1:
        how = "cross-fitted regression" if config["nuisances"]["cross_fit"] else "regression"
        found.append(
            f"Time was cut into {len(landmarks)} windows at the times {listed((f'{t:g}' for t in landmarks), 61)}; "
            f"the event hazards within each were modelled on the history at its start, and a {how} linked each window "
            "to the next."
        )
    if history.get("visits_within_windows"):
        found.append(
            f"Values also changed within windows, so the estimate leans on the models of treatment and of {stops}, and "
            "is not doubly robust."
        )
    return found


def _targeting(result: Result) -> list[str]:
    config = result.config
    name, windows = config["targeting"]["class"], len((config.get("history") or {}).get("landmarks", [0]))
    place = "loss" if config["targeting"].get("fluctuation") == "weighted" else "clever covariate"
    order = ", window by window from the last to the first," if windows > 1 else ""
    found = [
        f"The event hazards, estimated on {config['cells']} time cells, were targeted for all estimates jointly{order} "
        f"{_ALGORITHMS.get(name, f'by {name}')}, with the inverse probability weights in the {place}."
    ]
    if len(result.diagnostics["trace"]) == 1 and result.converged and "repeats" not in result.diagnostics:
        found.append("The initial fit already met the stopping rule, so targeting took no step.")
    bound = f"bounded below at {config['bound']:.3g}"
    if config["data"].get("delayed_entry"):
        chance, bound = "being under observation", f"{bound} times the share of subjects who had entered"
    else:
        chance = "staying on it and uncensored" if deviations(result.config) else "staying uncensored"
    if "strategies" in config:
        return [*found, f"The chance of following a strategy and staying under observation was {bound}."]
    relative = "" if config["question"]["among"] is None else ", relative to the population asked about,"
    return [*found, f"The chance of receiving an arm and {chance}{relative} was {bound}."]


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
        intervals += "; bands hold at all the target times of one curve together"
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
            f"{time_name(curves['time'].max(), config)}, with a band that holds at all of those times together."
        )
    return found
