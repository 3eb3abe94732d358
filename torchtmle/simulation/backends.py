"""Running replicates on local processes or on a Dask cluster. Those whose worker is lost are run again."""

from __future__ import annotations

import pickle
from collections.abc import Callable, Generator
from concurrent.futures import BrokenExecutor, CancelledError
from contextlib import closing
from functools import partial
from typing import Any

import joblib
from joblib.externals.loky.process_executor import TerminatedWorkerError

from torchtmle.errors import ConfigError, TorchTMLEError
from torchtmle.simulation.store import Replicate

Work = Callable[[Replicate], dict[str, Any]]
Finished = Generator[tuple[Replicate, dict[str, Any]], None, None]
# One try at some replicates, which leaves out those that a lost worker took with it.
Attempt = Callable[[list[Replicate]], Finished]

SECONDS_TO_CONNECT = 10
_TRIES_ALONE = 2
_MOST_GIVEN_UP = 3
_RESUME = "The finished replicates are saved: run the study again with the same output_dir for the rest."


class OtherCode(ConfigError):
    """A worker has imported another version of a module of the user's."""


def run(work: Work, pending: list[Replicate], workers: int = -1, scheduler: str | None = None) -> Finished:
    """Run the `pending` replicates, and yield each with its outcome as it ends.

    They run on the Dask cluster at the address `scheduler`, or else on so many local processes.
    """
    if scheduler is None:
        return _with_retries(partial(_try_processes, work, workers, []), pending, joblib.effective_n_jobs(workers))
    return _with_retries(_Cluster(work, scheduler).attempt, pending, 0)


def _with_retries(attempt: Attempt, pending: list[Replicate], running: int) -> Finished:
    """Try until all have ended. A replicate is given up only if it loses its worker even when it runs alone.

    After a loss the first `running` go last, so that one which kills its workers does not hold up the others.
    """
    given_up: list[Replicate] = []
    while pending and len(given_up) < _MOST_GIVEN_UP:
        left = yield from _once(attempt, pending)
        if len(left) == len(pending):
            suspect, left = left[:1], left[1:]
            for _ in range(_TRIES_ALONE):
                suspect = suspect and (yield from _once(attempt, suspect))
            given_up += suspect
        pending = left[running:] + left[:running]
    if given_up:
        named = "; ".join(f"replicate {one.number} of {one.scenario!r} with n={one.n}" for one in given_up)
        raise TorchTMLEError(
            f"Every worker that ran {named} died, perhaps for lack of memory or by a crash in an estimator. {_RESUME} "
            "Fewer workers, or more memory for each, may help."
        )


def _once(attempt: Attempt, replicates: list[Replicate]) -> Generator[Any, None, list[Replicate]]:
    """Yield what `attempt` does, and return the replicates that it left out."""
    left = dict.fromkeys(replicates)
    with closing(attempt(replicates)) as finished:
        for replicate, outcome in finished:
            del left[replicate]
            yield replicate, outcome
    return list(left)


def _try_processes(work: Work, workers: int, restarts: list[Exception], replicates: list[Replicate]) -> Finished:
    # Within another pool's worker, as under Hydra's launcher, joblib would choose threads.
    parallel = joblib.Parallel(workers, backend="loky", return_as="generator_unordered", batch_size=1)
    try:
        yield from parallel(map(joblib.delayed(lambda replicate: (replicate, work(replicate))), replicates))
    except TerminatedWorkerError:
        return
    except (OtherCode, BrokenExecutor) as error:
        # Idle workers are kept between studies, with their paths and modules. After an error, joblib starts new ones.
        restarts.append(error)
        if len(restarts) == 1:
            return
        if isinstance(error, OtherCode):
            raise
        cause = str(error.__cause__ or error).strip("\"'\n").splitlines()[-1]
        raise ConfigError(
            f"A worker cannot load the study ({cause}). Make that importable, or use workers=1."
        ) from error


class _Cluster:
    """A Dask cluster. Each attempt connects anew, and so outlives a restart of the scheduler."""

    def __init__(self, work: Work, address: str) -> None:
        try:
            import cloudpickle
            import distributed
        except ImportError as error:
            raise ConfigError(
                'A scheduler needs the extra "dask": run pip install ".[dask]" in the checkout.'
            ) from error
        self._dask, self._address, self._answered = distributed, address, False
        # The scheduler unpickles every task. As bytes, the work needs its modules only on the workers.
        self._packed = cloudpickle.dumps((work, Replicate))

    def attempt(self, replicates: list[Replicate]) -> Finished:
        # A local function is pickled whole, and not as a name in torchtmle.
        def replicate(packed: bytes, *fields: Any) -> dict[str, Any]:
            work, make = pickle.loads(packed)
            return work(make(*fields))

        with self._connect() as client:
            # It is sent once, as a task, which the scheduler can run again if its worker is lost.
            packed = client.submit(bytes, self._packed, pure=False)
            futures = {client.submit(replicate, packed, *one, pure=False): one for one in replicates}
            for future in self._dask.as_completed(futures, loop=client.loop):
                try:
                    outcome = future.result()
                except self._dask.KilledWorker:
                    continue
                except (CancelledError, self._dask.comm.CommClosedError):
                    return
                except ImportError as error:
                    raise ConfigError(
                        f"A Dask worker cannot load the study ({error}). Workers need torchtmle and your own modules."
                    ) from error
                yield futures[future], outcome
                future.release()

    def _connect(self) -> Any:
        try:
            client = self._dask.Client(self._address, timeout=SECONDS_TO_CONNECT, set_as_default=False)
        except (OSError, ValueError) as error:
            if self._answered:
                raise TorchTMLEError(f"The Dask scheduler at {self._address!r} was lost. {_RESUME}") from error
            raise ConfigError(f"No Dask scheduler answers at {self._address!r}: {error}") from error
        self._answered = True
        return client
