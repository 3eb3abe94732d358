"""Times pytmle on a CSV file: run_pytmle.py FILE cox|default TIME..."""

import importlib.metadata
import json
import sys
import time

import pandas as pd
from pytmle import PyTMLE
from sklearn.linear_model import LogisticRegression
from sksurv.linear_model import CoxPHSurvivalAnalysis

path, library, *times = sys.argv[1:]
frame = pd.read_csv(path)
cox = {"models": [CoxPHSurvivalAnalysis()], "propensity_score_models": [LogisticRegression()]}
start = time.perf_counter()
tmle = PyTMLE(frame, "time", "event", "treatment", target_times=[float(t) for t in times], verbose=0)
tmle.fit(cv_folds=5, **(cox if library == "cox" else {}))
tmle.predict("risks")
print(json.dumps({"seconds": time.perf_counter() - start, "version": importlib.metadata.version("pytmle")}))
