"""Trying a request to MLflow again while the store is busy."""

from __future__ import annotations

import re
import time
from functools import partial
from typing import Any

# In seconds: the first pause, which then doubles; the time given to a busy store, and to one that broke down.
FIRST_PAUSE, WHILE_BUSY, WHILE_LOST = 0.25, 45.0, 8.0
# MLflow hands most of these on as text only.
_BUSY = re.compile(
    r"too many (408|429|50[0234]) error|error code (408|429|50[234])|REQUEST_LIMIT_EXCEEDED|TEMPORARILY_UNAVAILABLE"
    r"|database is locked"
)
_LOST = re.compile(r"Max retries exceeded|timeout exception|Connection (aborted|reset|broken)|INTERNAL_ERROR")


class PatientClient:
    """An `MlflowClient` whose methods outlast a busy store.

    MLflow has one count of retries for every trouble, so that it either gives up on a busy server at once or waits
    minutes for one that is not there.

    Parameters
    ----------
    client
        The client to call.
    answered
        Whether the store has answered before. One that never has is not waited for.
    """

    def __init__(self, client: Any, answered: bool) -> None:
        self._client, self._answered = client, answered

    def __getattr__(self, name: str) -> Any:
        return partial(self._call, getattr(self._client, name))

    def _call(self, method: Any, *arguments: Any, **keywords: Any) -> Any:
        start, pause = time.monotonic(), FIRST_PAUSE
        while True:
            try:
                answer = method(*arguments, **keywords)
            except Exception as error:
                if time.monotonic() - start + pause > self._patience(str(error)):
                    raise
                time.sleep(pause)
                pause = min(2 * pause, 8.0)
            else:
                self._answered = True
                return answer

    def _patience(self, complaint: str) -> float:
        if _BUSY.search(complaint):
            return WHILE_BUSY
        return WHILE_LOST if self._answered and _LOST.search(complaint) else 0.0
