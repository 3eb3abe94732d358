"""Reading a store back."""

from torchtmle.tracking.address import Address
from torchtmle.tracking.store import opened

QUICK = [
    "learners=marginal",
    "cross_fit=false",
    "cells=4",
    "estimand.times=[1826]",
    "report=false",
    "sensitivity=false",
]


def logged(uri=None, experiment="torchtmle"):
    """Each run, oldest first, with the names of its artifacts."""
    with opened(Address.of(uri)) as client:
        runs = client.search_runs([client.get_experiment_by_name(experiment).experiment_id])[::-1]
        return [(run, {item.path for item in client.list_artifacts(run.info.run_id)}) for run in runs]


def statuses(uri=None, experiment="torchtmle"):
    return [run.info.status for run, _ in logged(uri, experiment)]
