"""The direction v of equation 6, which turns many targets into one fluctuation."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from torchtmle.targeting.evaluation import Evaluation
from torchtmle.targeting.information import ExpectedInformation

# Of the correlation matrix. Targets are often nearly collinear, as risks and restricted means are, and a full
# Newton step in what little separates them would fit noise.
_LEAST_EIGENVALUE = 0.1


def direction(current: Evaluation, information: ExpectedInformation, norm: str, least_threshold: np.ndarray) -> Tensor:
    """v [target]. A target whose martingale term is all but 0 is solved already, and gets no say."""
    score = current.information.new_tensor(current.score)
    if norm == "plain":
        return score
    # The mean of the observed and the expected information turns Newton's step for a log rate, (d - e) / e, into
    # 2 (d - e) / (d + e), which is closer to the exact log(d / e) and never above 2.
    sigma = information.matrix()
    if information.problem.is_observed:
        sigma = (current.information + sigma) / 2
    spread = sigma.diagonal().sqrt()
    inverse = torch.where(spread > 1e-3 * spread.new_tensor(least_threshold), 1 / spread, 0.0)
    if norm == "variance":
        return score * inverse**2
    roots, vectors = torch.linalg.eigh(sigma * inverse * inverse[:, None])
    return inverse * (vectors @ (vectors.T @ (score * inverse) / roots.clamp_min(_LEAST_EIGENVALUE)))
