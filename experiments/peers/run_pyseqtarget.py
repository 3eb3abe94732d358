"""Times pySEQTarget on a sample with switching and one kind of event: run_pyseqtarget.py FILE BOOTSTRAP_SAMPLES"""

import importlib.metadata
import json
import sys
import time

import numpy as np
import pandas as pd
import polars as pl
from pySEQTarget import SEQopts, SEQuential

frame = pd.read_csv(sys.argv[1]).rename_axis("id").reset_index().assign(day_0=0.0)
days = frame.filter(like="day_").max().sort_values().to_numpy()
periods = []
for period, (first, last) in enumerate(zip(days, days + days[1], strict=True)):
    rows = frame[frame["time"] > first]
    periods.append(
        rows[["id", "L1", "L2"]].assign(
            visit=period,
            eligible=int(period == 0),
            V=rows[f"V_{period}"],
            arm=np.where(rows["switch"] <= first + 1e-9, 1 - rows["treatment"], rows["treatment"]),
            outcome=rows["event"] * (rows["time"] <= last),
        )
    )
table = pl.from_pandas(pd.concat(periods).sort_values(["id", "visit"]))
options = SEQopts(
    km_curves=True,
    weighted=True,
    weight_preexpansion=False,
    selection_first_trial=True,
    trial_include=False,
    bootstrap_nboot=int(sys.argv[2]),
    bootstrap_sample=1.0,
    seed=0,
)
start = time.perf_counter()
model = SEQuential(table, "id", "visit", "eligible", "arm", "outcome", ["V"], ["L1", "L2"], "censoring", options)
model.expand()
model.bootstrap()
model.fit()
model.survival()
seconds = time.perf_counter() - start
treated_less_controls = model.risk_estimates["risk_difference"].filter(pl.col("A_x") == 1)
difference = treated_less_controls.select("Risk Difference", "RD 95% LCI", "RD 95% UCI").row(0)
print(json.dumps({"seconds": seconds, "version": importlib.metadata.version("pySEQTarget"), "difference": difference}))
