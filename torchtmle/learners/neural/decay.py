"""Small networks under weight decay, trained side by side: one for each fold and each candidate penalty.

A network this small costs more in calls than in arithmetic, so all of them are one batch of matrices. The axes are
[fold, candidate, unit, row] throughout. docs/method.md has the objective. Its gradient is written out, which takes
under half of autograd's time; the tests compare the two.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple, Protocol

import pandas as pd
import torch
from torch import Tensor
from torch.optim.adam import adam

from torchtmle.errors import ConfigError, check_count, check_number

# The candidate decays, in standard deviations of a standardised input's score. At the top noise wakes no unit, and
# hardly more than a line is left. Only strong effects can afford the bottom.
PATH = tuple(2.4 / 1.5**step for step in range(6))
# A unit bends over this width of its input.
_BEND = 1.5
_BATCH_SIZE = 1024
_FULL_BATCH_STEPS = 50
# The held-out loss is recorded this many times in a run.
_CHECKS = 4


class Loss(Protocol):
    """A loss of the networks' `outputs` [fold, candidate, output, row], given the `outcomes` [fold, 1, column, row]."""

    def __call__(self, outputs: Tensor, outcomes: Tensor) -> Tensor:
        """Return each row's loss [fold, candidate, row]."""

    def gradient(self, outputs: Tensor, outcomes: Tensor) -> Tensor:
        """Return the gradient of each row's loss in its outputs."""


class Batch(NamedTuple):
    """Rows of each fold: `inputs` [fold, input, row], `outcomes` as in `Loss`, and `weights` [fold, 1, 1, row]."""

    inputs: Tensor
    outcomes: Tensor
    weights: Tensor


@dataclass(frozen=True, eq=False)
class Networks:
    """Perceptrons of rounded hinges, with a linear skip from the inputs to the outputs.

    `layers` [fold, candidate, unit, unit before] and `biases` [fold, candidate, unit, 1] end with those of the outputs.
    `skip` is [fold, candidate, output, input].
    """

    layers: list[Tensor]
    biases: list[Tensor]
    skip: Tensor

    def __call__(self, inputs: Tensor) -> Tensor:
        """Compute the outputs [fold, candidate, output, row] from `inputs` [fold, input, row]."""
        units = _from_inputs(self.layers[0], inputs) + self.biases[0]
        for layer, bias in zip(self.layers[1:], self.biases[1:], strict=True):
            units = layer @ _rounded_hinge(units) + bias
        return units + _from_inputs(self.skip, inputs)

    def flat(self) -> Tensor:
        """Join each network's parameters into one vector, as [fold, candidate, parameter]."""
        return torch.cat([part.flatten(2) for part in (*self.layers, *self.biases, self.skip)], 2)

    def shaped(self, flat: Tensor) -> Networks:
        """The networks of this architecture whose parameters are `flat`."""
        shapes = [part.shape[2:] for part in (*self.layers, *self.biases, self.skip)]
        pieces = flat.split([shape.numel() for shape in shapes], 2)
        parts = [piece.unflatten(2, shape) for piece, shape in zip(pieces, shapes, strict=True)]
        return Networks(parts[: len(self.layers)], parts[len(self.layers) : -1], parts[-1])


def _rounded_hinge(values: Tensor) -> Tensor:
    """Compute max(x, 0) with a parabola for its corner: much like a softplus, at a fifth of the cost."""
    shifted = values + _BEND / 2
    rise = shifted.clamp(0, _BEND)
    return shifted.add(rise, alpha=-0.5) * rise / _BEND


def _from_inputs(weights: Tensor, inputs: Tensor, out: Tensor | None = None) -> Tensor:
    """Multiply `weights` by `inputs`. A fold's candidates share their inputs, so they take one product."""
    product = torch.bmm(weights.flatten(1, 2), inputs, out=None if out is None else out.flatten(1, 2))
    return product.unflatten(1, weights.shape[1:3])


def _on_weights(gradient: Tensor, inputs: Tensor) -> Tensor:
    """Turn a `gradient` in the product of `_from_inputs` into the gradient in its weights."""
    # With the few inputs on the left, the product takes half the time.
    return torch.bmm(inputs, gradient.flatten(1, 2).mT).mT.unflatten(1, gradient.shape[1:3])


class Adam:
    """PyTorch's Adam on one tensor of `parameters`, which it changes in place.

    This calls the functional form, since the first use of the class `torch.optim.Adam` spends two seconds on importing
    PyTorch's compiler. `floor` is added to the root mean square gradient before its bias correction.
    """

    def __init__(self, parameters: Tensor, betas: tuple[float, float], floor: float) -> None:
        self.parameters, self.betas, self.floor = parameters, betas, floor
        self._mean, self._square = torch.zeros_like(parameters), torch.zeros_like(parameters)
        self.steps = 0

    def step(self, gradient: Tensor, rate: float) -> None:
        adam(
            params=[self.parameters],
            grads=[gradient],
            exp_avgs=[self._mean],
            exp_avg_sqs=[self._square],
            max_exp_avg_sqs=[],
            state_steps=[torch.tensor(self.steps, device="cpu")],
            foreach=False,
            amsgrad=False,
            beta1=self.betas[0],
            beta2=self.betas[1],
            lr=rate,
            weight_decay=0.0,
            eps=self.floor / math.sqrt(1 - self.betas[1] ** (self.steps + 1)),
            maximize=False,
        )
        self.steps += 1


class _Passes:
    """Backpropagation through networks `like` these, for batches of up to so many `rows`, always in the same memory.

    For each hidden layer it keeps the units and their slopes, both times the width of the bend. `centre` is the mean
    of the latest batch's outputs.
    """

    centre: Tensor

    def __init__(self, like: Networks, rows: int) -> None:
        self._memory = [bias.new_empty(2, *bias.shape[:3], rows) for bias in like.biases[:-1]]

    def forward(self, networks: Networks, inputs: Tensor) -> Tensor:
        """Compute `networks(inputs)` less the last biases, and keep what `backward` needs."""
        self._hidden = [one.resize_(*one.shape[:-1], inputs.shape[2]).unbind() for one in self._memory]
        values = _from_inputs(networks.layers[0], inputs, out=self._hidden[0][0])
        for number, (units, slopes) in enumerate(self._hidden, 1):
            torch.clamp(values.add_(networks.biases[number - 1] + _BEND / 2), 0, _BEND, out=slopes)
            torch.add(values, slopes, alpha=-0.5, out=units).mul_(slopes)
            values = networks.layers[number] / _BEND @ units
        return values.add_(_from_inputs(networks.skip, inputs))

    def backward(self, networks: Networks, inputs: Tensor, on_outputs: Tensor) -> Networks:
        """Turn a gradient in the outputs of the latest `forward` into the gradient in the parameters."""
        layers, biases, on_values = [], [], on_outputs
        for layer, (units, slopes) in zip(networks.layers[:0:-1], self._hidden[::-1], strict=True):
            layers.append(on_values @ units.mT / _BEND)
            biases.append(on_values.sum(3, keepdim=True))
            on_values = torch.matmul(layer.mT / _BEND, on_values, out=units).mul_(slopes)
        layers.append(_on_weights(on_values, inputs))
        biases.append(on_values.sum(3, keepdim=True))
        return Networks(layers[::-1], biases[::-1], _on_weights(on_outputs, inputs))


@dataclass(frozen=True, eq=False)
class Penalties:
    """Candidate penalties. A weight's precision is `decay` [fold, candidate] times the stiffness of what it joins.

    `inputs` [candidate, input] is the stiffness on the way into the hidden units, `outputs` [candidate, output] that
    of whatever feeds an output, and `lines` [input] that of the skip.
    """

    decay: Tensor
    inputs: Tensor
    outputs: Tensor
    lines: Tensor

    def precisions(self, networks: Networks) -> Tensor:
        """Return each parameter's prior precision [fold, candidate, parameter]. Biases are not penalised."""
        precisions = networks.shaped(torch.zeros_like(networks.flat()))
        for layer in precisions.layers:
            layer.fill_(1.0)
        precisions.layers[0].mul_(self.inputs[:, None, :])
        precisions.layers[-1].mul_(self.outputs[:, :, None])
        precisions.skip.add_(self.outputs[:, :, None] * self.lines)
        return precisions.flat() * self.decay[:, :, None]


@dataclass(frozen=True, eq=False, kw_only=True)
class Training:
    """A training run, which minimises each network's summed loss plus its penalty by Adam, at a rate that falls to 0.

    Attributes
    ----------
    inputs, outcomes
        float32 [fold, row, input], standardised; and [fold, row, column], which the `loss` reads.
    training, held_out
        float32 [fold, row]: the sampling weights of a fold's training rows and of its other rows; 0 elsewhere.
    steps, batch_size
        By default 50 steps on up to 1,024 rows. With more rows than a batch, the steps grow as the root of the rows,
        which is how the noise of the sample falls.
    """

    inputs: Tensor
    outcomes: Tensor
    training: Tensor
    held_out: Tensor
    loss: Loss
    penalties: Penalties
    hidden: Sequence[int]
    learning_rate: float
    steps: int | None
    batch_size: int | None
    seed: int

    @property
    def rows_per_step(self) -> int:
        return min(self.batch_size or _BATCH_SIZE, self.inputs.shape[1])

    @property
    def n_steps(self) -> int:
        return self.steps or round(_FULL_BATCH_STEPS * math.sqrt(self.inputs.shape[1] / self.rows_per_step))

    def best(self) -> tuple[int, list[Networks], pd.DataFrame]:
        """Train, and return the candidate with the least held-out loss, each fold's network, and its `loss_history`."""
        networks, history = self._train()
        losses = history[self.n_steps] = self._held_out_loss(networks, 0.0)
        if not losses.isfinite().any():
            raise FloatingPointError("the network's loss was never finite")
        chosen = int(torch.where(losses.isfinite(), losses, torch.inf).argmin())
        own = loss_history({step: float(loss[chosen]) for step, loss in history.items()}, self.n_steps)
        return chosen, [networks.shaped(flat[chosen].clone()[None, None]) for flat in networks.flat()], own

    def _held_out_loss(self, networks: Networks, centre: Tensor | float) -> Tensor:
        """Return each candidate's mean held-out loss over all folds, with `centre` taken off the outputs."""
        parts = [self.loss(networks(x) - centre, y) @ weights[:, 0].mT for x, y, weights in self._held_out_batches]
        return torch.stack(parts).double().sum((0, 1, 3)) / self.held_out.sum().clamp_min(1e-30)

    @cached_property
    def _held_out_batches(self) -> list[Batch]:
        return list(self._in_blocks(self.held_out))

    def _train(self) -> tuple[Networks, dict[int, Tensor]]:
        generator = torch.Generator().manual_seed(self.seed)
        start, count = self._start(generator), self.inputs.shape[1]
        flat, precisions = start.flat(), self.penalties.precisions(start)
        # The memories are short, since there are few steps. The level's first gradient is 0 but for rounding, which
        # the floor keeps from being scaled up to a full step.
        optimiser = Adam(flat, betas=(0.85, 0.95), floor=1e-3)
        networks, passes = start.shaped(flat), _Passes(start, self.rows_per_step)
        history: dict[int, Tensor] = {}
        for step, batch in enumerate(self._batches(generator), 1):
            gradient = self._gradient(passes, networks, batch).flat()
            if (step - 1) % -(-self.n_steps // _CHECKS) == 0:
                history[step - 1] = self._held_out_loss(networks, passes.centre)
            rate = self.learning_rate * (1 + math.cos(math.pi * step / (self.n_steps + 1))) / 2
            optimiser.step(gradient * (count / self.rows_per_step) + precisions * flat, rate)
        # The centring moves into the last biases, so that the networks give the centred outputs by themselves.
        sums = [passes.forward(networks, x) @ weights.mT for x, _, weights in self._in_blocks(self.training)]
        networks.biases[-1].sub_(torch.stack(sums).sum(0) / self.training.sum(1)[:, None, None, None])
        return networks, history

    def _gradient(self, passes: _Passes, networks: Networks, batch: Batch) -> Networks:
        """Compute the gradient of the weighted sum of the `batch`'s losses.

        Outputs are centred on their biases, so that no other weight moves their level and fewer steps will do.
        """
        inputs, outcomes, weights = batch
        outputs = passes.forward(networks, inputs)
        shares = weights / weights.sum(3, keepdim=True).clamp_min(1e-30)
        passes.centre = (outputs * shares).sum(3, keepdim=True)
        outputs += networks.biases[-1] - passes.centre
        on_outputs = self.loss.gradient(outputs, outcomes).mul_(weights)
        on_level = on_outputs.sum(3, keepdim=True)
        gradient = passes.backward(networks, inputs, on_outputs.addcmul_(on_level, shares, value=-1))
        gradient.biases[-1] = on_level
        return gradient

    def _batches(self, generator: torch.Generator) -> Iterator[Batch]:
        """Yield each step's batch: all rows if they fit in one, and else rows that are drawn for all folds at once."""
        count, device = self.inputs.shape[1], self.inputs.device
        if self.rows_per_step == count:
            yield from [self._batch(self.training, torch.arange(count, device=device))] * self.n_steps
            return
        for _ in range(self.n_steps):
            drawn = torch.randint(count, (self.rows_per_step,), generator=generator, device="cpu")
            yield self._batch(self.training, drawn.to(device))

    def _in_blocks(self, weights: Tensor) -> Iterator[Batch]:
        """Yield all the rows that have `weights` [fold, row], in batches."""
        for rows in torch.arange(weights.shape[1], device=weights.device).split(_BATCH_SIZE):
            yield self._batch(weights, rows)

    def _batch(self, weights: Tensor, rows: Tensor) -> Batch:
        """Give each fold those of the `rows` that have `weights` [fold, row] in it, so as not to work on the others.

        The folds get equally many, so some are filled up with rows of weight 0.
        """
        idle = weights.index_select(1, rows) == 0
        own = rows[idle.argsort(stable=True)[:, : max(1, int((~idle).sum(1).max()))]]
        places = (own + weights.shape[1] * torch.arange(len(own), device=own.device)[:, None]).flatten()
        inputs, outcomes = (
            values.flatten(0, 1).index_select(0, places).unflatten(0, own.shape).mT
            for values in (self.inputs, self.outcomes)
        )
        return Batch(inputs, outcomes[:, None].contiguous(), weights.gather(1, own)[:, None, None])

    def _start(self, generator: torch.Generator) -> Networks:
        """Draw the starting point, which all networks share: random hidden units, and outputs of 0."""
        widths, outputs = [self.inputs.shape[2], *self.hidden], self.penalties.outputs.shape[1]

        def part(rows: int, columns: int, spread: float) -> Tensor:
            drawn = spread * torch.randn(rows, columns, generator=generator, dtype=torch.float32, device="cpu")
            return drawn.to(self.inputs.device).expand(*self.penalties.decay.shape, -1, -1)

        layers = [part(now, before, 0.5 / math.sqrt(before)) for before, now in pairwise(widths)]
        biases = [part(now, 1, 0.25) for now in self.hidden]
        last = part(outputs, widths[-1], 0.0)
        return Networks([*layers, last], [*biases, part(outputs, 1, 0.0)], part(outputs, widths[0], 0.0))


def loss_history(losses: dict[int, float], kept: int) -> pd.DataFrame:
    """Tabulate the held-out `losses` by step, and mark the step whose weights were `kept`."""
    return pd.DataFrame({"step": list(losses), "loss": list(losses.values()), "kept": [x == kept for x in losses]})


def training_rows(folds: Tensor, with_all_rows: bool) -> Tensor:
    """Mark the rows [fold, row] on which each fold trains. `with_all_rows` adds a fold that holds nobody out."""
    masks = folds != folds.unique()[:, None]
    return torch.cat([masks[masks.any(1)], torch.ones_like(masks[:1])]) if with_all_rows else masks


def check_training(settings: Mapping[str, Any]) -> None:
    """Refuse an invalid value of the settings that the hazard's network and the propensity's share."""
    hidden = settings["hidden"]
    if not isinstance(hidden, Sequence) or not hidden:
        raise ConfigError(f"hidden must list the width of each layer, such as [32]; got {hidden!r}.")
    for width in hidden:
        check_count("Each width in hidden", width)
    check_number("learning_rate", settings["learning_rate"])
    for name, least in (("batch_size", 1), ("max_steps", 1), ("max_covariates", 1), ("seed", 0)):
        if settings[name] is not None:
            check_count(name, settings[name], least)
