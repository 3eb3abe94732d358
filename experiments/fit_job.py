"""One timed fit for benchmark.py, in a process of its own so that its peak memory is its own.

It also times earlier releases, so it imports what is not public only where an option needs that.
"""

from __future__ import annotations

import gc
import json
import math
import resource
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import psutil

from torchtmle import TMLE, OneStep, Risk, SurvivalData
from torchtmle.learners import LogisticPropensity, ProportionalHazard
from torchtmle.simulation import get_scenario

TIMES = [0.4, 0.8, 1.2, 1.6, 2.0]


def registry(n: int, noise: int = 0) -> pd.DataFrame:
    """The scenario's sample, with `noise` further covariates that affect nothing."""
    extra = pd.DataFrame(np.random.default_rng(1).normal(size=(n, noise))).add_prefix("noise")
    return get_scenario("registry").sample(n).join(extra)


def with_visits(n: int, visits: int) -> dict[str, Any]:
    """The arguments of `SurvivalData` for `registry` with a marker measured that often during each follow-up, and with
    a fifth of the subjects deviating at their last visit."""
    frame, generator = registry(n).assign(id=range(n)), np.random.default_rng(2)
    days = np.minimum(frame["time"].to_numpy(), TIMES[-1])[:, None] * np.arange(visits) / visits
    marker = frame["L4"].to_numpy()[:, None] + generator.normal(0, 0.3, days.shape).cumsum(1)
    table = pd.DataFrame({"id": np.repeat(frame["id"], visits), "day": days.ravel(), "V": marker.ravel()})
    frame["switch"] = np.where(marker[:, -1] + generator.logistic(size=n) > 1.8, days[:, -1], np.nan)
    return {"frame": frame, "id": "id", "visits": table, "visit_time": "day", "deviation": "switch"}


def with_schedule(sample: pd.DataFrame) -> dict[str, Any]:
    """The arguments of `SurvivalData` for a sample with a marker in `V_0`, `V_1`, ... on the days `day_1`, ..."""
    subjects = sample.copy().assign(id=sample.index, day_0=0.0)
    visits = pd.wide_to_long(subjects.filter(regex="id|V_|day_"), ["V", "day"], "id", "visit", "_").dropna()
    frame = subjects[["id", "time", "event", "treatment", "switch", "L1", "L2"]]
    return {"frame": frame, "id": "id", "visits": visits.reset_index("id"), "visit_time": "day", "deviation": "switch"}


def starting(n: int, visits: int, count: int) -> tuple[Callable[[], SurvivalData], list[Any]]:
    """The scenario `starting` with that many visits: what reads its sample, and a question with `count` strategies."""
    from torchtmle import Always, NaturalCourse, Start
    from torchtmle.simulation.with_starts import TreatmentScenario, treated_when_sick

    days = np.linspace(0, TIMES[-1], visits, endpoint=False)[1:]
    scenario = TreatmentScenario("starting", treated_when_sick(), days, deviates="between visits")
    strategies = [Always(0), Start(1, when="V > 1", within=0.5), Start(1, within=0.5), NaturalCourse()]
    strategies += [Start(1, when=f"V > {level:.2f}", within=0.5) for level in np.linspace(0, 0.9, 16)]
    return partial(scenario.as_data, scenario.sample(n)), [Risk(TIMES[-1]), strategies[:count]]


def daily(n: int) -> dict[str, Any]:
    """The arguments of `SurvivalData` for `registry` in whole days, with a marker measured on each of two years."""
    frame, generator = registry(n).assign(id=range(n)), np.random.default_rng(2)
    frame["time"], days = np.ceil(frame["time"] * 365), np.arange(730)
    marker = frame["L4"].to_numpy()[:, None] + generator.normal(0, 0.03, (n, len(days))).cumsum(1)
    table = pd.DataFrame({"id": np.repeat(frame["id"], len(days)), "day": np.tile(days, n), "V": marker.ravel()})
    return {"frame": frame, "id": "id", "visits": table[table["day"] < frame["time"][table["id"]]], "visit_time": "day"}


def libraries(name: str) -> list[Any]:
    """The first arguments of `TMLE`."""
    return [ProportionalHazard(), ProportionalHazard(), LogisticPropensity()] if name == "cox" else []


def peak_memory() -> int:
    """In bytes. On Linux, `getrusage` would count the peak of the process that started this one."""
    if sys.platform == "linux":
        return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def timed_fit(
    learners: str,
    n: int,
    cross_fit: bool = True,
    points: int | None = None,
    noise: int = 0,
    visits: int = 0,
    doubles: bool = False,
    tight: bool = False,
    everything: bool = False,
    strategies: int = 0,
    curves: bool = False,
    daily_rows: bool = False,
    recurrent: bool = False,
    estimand: str | None = None,
    windows: int | None = None,
    gaps: bool = False,
    imputations: int = 0,
    workers: int = 1,
    scenario: str | None = None,
    file: str | None = None,
) -> dict[str, Any]:
    if strategies:
        read, question = starting(n, visits, strategies)
    elif daily_rows:
        read, question = partial(SurvivalData, **daily(n)), [Risk(730)]
    elif recurrent:
        import torchtmle

        drawn = get_scenario("recurrent")
        asked = getattr(torchtmle, estimand)(TIMES[-1]) if estimand else torchtmle.MeanCount(TIMES)
        read, question = partial(drawn.as_data, drawn.sample(n)), [asked]
    elif scenario:
        drawn = get_scenario(scenario)
        read, question = partial(drawn.as_data, drawn.sample(n)), [Risk(drawn.times)]
    elif file:
        read, question = partial(SurvivalData, **with_schedule(pd.read_csv(file))), [Risk(TIMES[-1])]
    else:
        data = with_visits(n, visits) if visits else {"frame": registry(n, noise)}
        if gaps:
            data["frame"].loc[::3, ["L2", "L5"]] = np.nan
        read, question = partial(SurvivalData, **data), [Risk(TIMES, points=points)]
    if doubles:
        from torchtmle.compute import numerics

        # A switch for this measurement alone.
        vars(numerics).update(_MOST_SUBJECTS_IN_FLOAT64=math.inf)
    targeting = OneStep(tolerance=1e-3 if tight else 1.0)
    # Earlier releases lack some of these settings.
    settings = {"windows": windows} if windows else {}
    settings |= {"imputations": imputations, "workers": workers} if imputations else {}
    tmle = TMLE(*libraries(learners), targeting=targeting, cross_fit=cross_fit, **settings)
    # The imports leave garbage whose collection would otherwise land in the timing.
    gc.collect()
    held = psutil.Process().memory_info().rss
    start = time.perf_counter()
    result = tmle.fit(read(), *question)
    summary = result.summary()
    if everything:
        assert len(result.summary("all")) and result.diagnostics
    if curves:
        assert len(result.curves())
    seconds = time.perf_counter() - start
    peak = peak_memory()
    numbers = {"estimates": summary["estimate"].tolist(), "se": summary["se"].tolist()}
    numbers["difference"] = summary.query("scale == 'difference'")[["estimate", "lower", "upper"]].iloc[0].tolist()
    return {"seconds": seconds, "gigabytes": peak / 1e9, "added": (peak - held) / 1e9, **numbers}


if __name__ == "__main__":
    print(json.dumps(timed_fit(**json.loads(sys.argv[1]))))
