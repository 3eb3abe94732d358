"""xgboost is imported only when a learner needs it: it cannot load everywhere, as on macOS without OpenMP."""

from __future__ import annotations

from typing import Any

from torchtmle.errors import ConfigError


def load_xgboost() -> Any:
    """The module, or an error with the remedy."""
    try:
        import xgboost

        # Removing xgboost-cpu from beside xgboost takes the files of both, and can leave an empty package.
        from xgboost import Booster  # noqa: F401
    except (ImportError, OSError, ValueError) as error:  # XGBoostError is a ValueError.
        cause = next(filter(None, str(error).splitlines()), type(error).__name__).strip().rstrip(".")
        raise ConfigError(
            f"BoostedHazard and BoostedPropensity, which are among the default learners, need xgboost, and it cannot "
            f"be loaded ({cause}). On macOS it needs OpenMP: run `brew install libomp`. Otherwise run `pip install "
            "--force-reinstall --no-deps xgboost`. Or choose learners without it, such as learners=cox."
        ) from error
    return xgboost
