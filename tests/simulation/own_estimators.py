"""A user's module, which workers can import and the scheduler cannot."""

import os
import signal

from shorthand import cox


def killing_once(victim, trigger, data, estimands, seed):
    """Cox models. The call that removes the file `trigger` first kills the process `victim`, or else its own."""
    try:
        trigger.unlink()
    except FileNotFoundError:
        pass
    else:
        os.kill(victim or os.getpid(), signal.SIGKILL)
    return cox(cells=16).fit(data, estimands).summary()
