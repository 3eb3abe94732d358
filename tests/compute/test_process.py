"""A call leaves the user's process as it found it, also when several threads make one at once."""

import os
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest
import threadpoolctl
import torch
from shorthand import marginal, registry

import torchtmle as tt
from torchtmle.learners import MarginalHazard


def state():
    pools = [pool["num_threads"] for pool in threadpoolctl.threadpool_info()]
    return list(warnings.filters), warnings.showwarning, dict(os.environ), torch.get_num_threads(), pools


def test_fits_in_two_threads_keep_their_own_warnings_and_leave_the_users():
    inside, first_is_done, data = threading.Barrier(3, timeout=60), threading.Event(), registry(100)

    def fit(name):
        class Waiting(MarginalHazard):
            def fit(self, sample):
                inside.wait()
                inside.wait()
                assert name == "first" or first_is_done.wait(60)
                warnings.warn(f"from the {name}", stacklevel=1)
                return super().fit(sample)

        notes = marginal(censoring_learner=Waiting()).fit(data, tt.Risk(1)).notes
        first_is_done.set()
        return [note for note in notes if "from the" in note]

    marginal().fit(data, tt.Risk(1))
    before = state()
    with ThreadPoolExecutor(2) as pool:
        fits = [pool.submit(fit, name) for name in ("first", "second")]
        inside.wait()
        with pytest.raises(UserWarning, match="the user's own"):
            warnings.warn("the user's own", stacklevel=1)
        inside.wait()
        assert [one.result() for one in fits] == [[f"censoring, Waiting: from the {x}."] for x in ("first", "second")]
    assert state() == before
