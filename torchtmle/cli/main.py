"""The entry point: picks the command, and turns a user's mistake into a short message."""

from __future__ import annotations

import gc
import sys

from torchtmle._version import __version__
from torchtmle.errors import TorchTMLEError, nearest

COMMANDS = ("check", "fit", "study", "compare")
_HELP = """\
torchtmle: what a treatment does to survival and competing risks, by targeted maximum likelihood.

usage: torchtmle COMMAND [key=value ...]

  check     show how a data set is read, and what looks wrong; takes the keys of fit
  fit       estimate effects in a data set
  study     compare estimators by simulation
  compare   put runs from MLflow side by side

examples:
  torchtmle check data=file data.path=trial.csv data.time=days data.event=status data.treatment=arm
  torchtmle fit
  torchtmle fit data=file data.path=trial.csv data.time=days data.event=status data.treatment=arm \\
                'estimand.times=[365,730]' learners=cox output_dir=out
  torchtmle fit -m learners=cox,hal,super seed=0,1
  torchtmle study experiment=paper_table replicates=20 output_dir=out

'torchtmle COMMAND --help' lists its keys. --config-dir DIR adds a folder of your own config files."""


def main(arguments: list[str] | None = None) -> int:
    """Run one command and return its exit status: 2 for a mistake in the input, 130 for an interruption."""
    if arguments is None:
        arguments = sys.argv[1:]
        # Importing PyTorch and the rest makes a million lasting objects, which each full collection would walk again.
        gc.set_threshold(100_000, 20, 20)
    if not arguments or arguments[0] in ("-h", "--help", "help"):
        print(_HELP)
        return 0
    if arguments[0] == "--version":
        print(__version__)
        return 0
    if arguments[0] not in COMMANDS:
        return _refuse(f"There is no command {arguments[0]!r}. {nearest(arguments[0], COMMANDS)}")
    from torchtmle.cli.launch import launch

    try:
        launch(arguments[0], arguments[1:])
    except TorchTMLEError as error:
        return _refuse(str(error))
    except KeyboardInterrupt:
        print("\nInterrupted.", file=sys.stderr)
        return 130
    except BrokenPipeError:
        return 141
    except OSError as error:
        return _refuse(f"{error.filename}: {error.strerror}" if error.filename else str(error))
    return 0


def _refuse(message: str) -> int:
    print(f"Error: {message}", file=sys.stderr)
    return 2
