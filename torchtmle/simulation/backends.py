"""Running replicates on local processes or on a Dask cluster."""

from __future__ import annotations

from collections.abc import Callable, Generator
from typing import Any

import joblib

from torchtmle.errors import ConfigError
from torchtmle.simulation.store import Replicate

Work = Callable[[Replicate], dict[str, Any]]
Finished = Generator[tuple[Replicate, dict[str, Any] | Exception], None, None]


def on_processes(work: Work, pending: list[Replicate], workers: int) -> Finished:
    """Each replicate with its outcome, as it ends."""
    parallel = joblib.Parallel(workers, return_as="generator_unordered", batch_size=1)
    yield from parallel(joblib.delayed(_labelled)(work, replicate) for replicate in pending)


def on_cluster(work: Work, pending: list[Replicate], address: str) -> Finished:
    """The same on Dask, which reruns a lost worker's tasks. A replicate that keeps killing workers gives its error."""
    try:
        import distributed
    except ImportError as error:
        raise ConfigError('A scheduler needs the extra "dask": run pip install ".[dask]" in the checkout.') from error
    try:
        client = distributed.Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ConfigError(f"No Dask scheduler answers at {address!r}: {error}") from error
    with client:
        futures = {client.submit(_labelled, work, replicate, pure=False): replicate for replicate in pending}
        for future in distributed.as_completed(futures, loop=client.loop):
            try:
                yield future.result()
            except distributed.KilledWorker as error:
                yield futures[future], error
            future.release()


def _labelled(work: Work, replicate: Replicate) -> tuple[Replicate, dict[str, Any]]:
    return replicate, work(replicate)
