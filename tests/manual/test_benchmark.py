"""The benchmark script works; its figures are not tested."""

import subprocess
import sys

import pandas as pd
import pytest
from shorthand import ROOT

pytestmark = pytest.mark.validation


def test_the_benchmark_reports_figures_and_skips_a_missing_peer(tmp_path):
    options = ["pytmle", "accuracy", "--quick", "--pytmle-python", "absent", "--output", tmp_path / "figures.csv"]
    done = subprocess.run([sys.executable, ROOT / "experiments/benchmark.py", *options], capture_output=True, text=True)
    assert done.returncode == 0 and "pytmle is not installed" in done.stdout
    assert pd.read_csv(tmp_path / "figures.csv")["value"].between(0, 0.02).tolist() == [True] * 2
