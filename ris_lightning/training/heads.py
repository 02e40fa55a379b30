"""A head is a body, from features to outputs, and a likelihood that scores actions by them."""

from collections.abc import Callable
from copy import deepcopy
from itertools import pairwise
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ris_lightning.arrays import Array
from ris_lightning.errors import InputError, first_line, require
from ris_lightning.models.behavior.design import Design
from ris_lightning.policies.base import HALF_LOG_TWO_PI
from ris_lightning.policies.clone import LOG_STD_LIMIT, Clone, TableBody, Wiring
from ris_lightning.policies.network import Network
from ris_lightning.policies.own_body import OwnBody
from ris_lightning.training.batches import Batch


class HeadShape(NamedTuple):
    kind: str  # "tabular", "anchored", "residual", or else a plain perceptron
    inputs: int  # contexts for a table, features otherwise
    hidden: tuple[int, ...]
    outputs: int
    directions: int
    discrete: bool
    state_deviation: bool = False
    own_body: bool = False

    @classmethod
    def of(
        cls,
        kind: str,
        design: Design,
        hidden: tuple[int, ...],
        state_deviation: bool,
        own_body: bool,
    ) -> "HeadShape":
        require(
            not (design.discrete and state_deviation),
            "--model.state_deviation is for continuous actions, and these are discrete.",
        )
        features = design.features
        return cls(
            kind=kind,
            inputs=int(features.max()) + 1 if kind == "tabular" else max(features.shape[1], 1),
            hidden=hidden,
            outputs=design.outputs,
            directions=0 if design.directions is None else design.directions.shape[2],
            discrete=design.discrete,
            state_deviation=state_deviation,
            own_body=own_body,
        )

    @property
    def body_outputs(self) -> int:
        """Each mean gets a second output if its deviation depends on the state."""
        return 2 * self.outputs if self.state_deviation else self.outputs


class Gaussian(nn.Module):
    """The outputs are means. Any further ones add to the log deviations."""

    def __init__(self, size: int) -> None:
        super().__init__()
        self.log_std = nn.Parameter(torch.zeros(size))

    def log_stds(self, spread: Tensor | None) -> Tensor:
        if spread is None:
            return self.log_std
        return self.log_std + spread.clamp(-LOG_STD_LIMIT, LOG_STD_LIMIT)

    def forward(self, means: Tensor, actions: Tensor, spread: Tensor | None) -> Tensor:
        log_std = self.log_stds(spread)
        errors = (actions - means).square()
        precision = torch.exp(-2 * log_std)
        squares = errors @ precision if spread is None else (errors * precision).sum(dim=1)
        return -0.5 * squares - (log_std.sum(dim=-1) + len(self.log_std) * HALF_LOG_TWO_PI)


class Categorical(nn.Module):
    """The outputs are logits."""

    def forward(self, logits: Tensor, actions: Tensor, spread: None) -> Tensor:
        return -nn.functional.cross_entropy(logits, actions, reduction="none")


class Table(nn.Embedding):
    """It knows nothing of a new context, which has the code −1."""

    def forward(self, input: Tensor) -> Tensor:
        return super().forward(input.clamp(min=0)) * (input >= 0)[:, None]


def _perceptron(shape: HeadShape) -> list[nn.Module]:
    layers: list[nn.Module] = []
    for inputs, outputs in pairwise((shape.inputs, *shape.hidden, shape.body_outputs)):
        layers += [nn.Linear(inputs, outputs), nn.ReLU(inplace=True)]
    return layers[:-1]


def _own_layers(shape: HeadShape, own: nn.Module) -> list[nn.Module]:
    """A trial run gives its width, and sizes any lazy layers."""
    own = deepcopy(own).cpu()
    try:
        with torch.no_grad():
            tried = own.eval()(torch.zeros(2, shape.inputs))
    except (RuntimeError, TypeError, ValueError) as error:
        raise InputError(
            f"The body cannot take {shape.inputs} features a row: {first_line(error)}."
        ) from error
    require(
        isinstance(tried, Tensor) and tried.ndim == 2,
        "The body must map a tensor of shape (rows, features) to one of shape (rows, any width).",
    )
    return [own.train(), nn.Linear(tried.shape[1], shape.body_outputs)]


def _body(shape: HeadShape, own: nn.Module | None) -> nn.Module:
    if shape.kind == "tabular":
        table = Table(shape.inputs, shape.outputs)
        nn.init.zeros_(table.weight)
        return table
    body = nn.Sequential(*(_perceptron(shape) if own is None else _own_layers(shape, own)))
    # Start at the anchor if there is one, and with deviations that ignore the state.
    first = 0 if shape.kind in ("anchored", "residual") else shape.outputs
    for parameter in body[-1].parameters():
        nn.init.zeros_(parameter[first:])
    return body


class Head(nn.Module):
    """Solves a `Design` by gradient descent."""

    def __init__(self, shape: HeadShape, own: nn.Module | None = None) -> None:
        super().__init__()
        self.shape = shape
        self.body = _body(shape, own)
        self.likelihood = Categorical() if shape.discrete else Gaussian(shape.outputs)
        if shape.directions:
            # As in the closed forms: logits share their slopes, and each mean has its own.
            self.slopes = nn.Parameter(
                torch.zeros(1 if shape.discrete else shape.outputs, shape.directions)
            )

    def outputs(
        self, features: Tensor, offset: Tensor | None = None, directions: Tensor | None = None
    ) -> tuple[Tensor, Tensor | None]:
        """The logits or means, and what the state adds to the log deviations."""
        outputs = self.body(features)
        spread = None
        if self.shape.state_deviation:
            outputs, spread = outputs.chunk(2, dim=1)
        if offset is not None:
            outputs = outputs + offset
        if directions is not None:
            outputs = outputs + (directions * self.slopes).sum(dim=-1)
        return outputs, spread

    def forward(self, features: Tensor, targets: Tensor, *frame: Tensor | None) -> Tensor:
        """(rows,) log-probabilities of the targets. `frame` is any offset and directions."""
        outputs, spread = self.outputs(features, *frame)
        log_prob: Tensor = self.likelihood(outputs, targets, spread)
        return log_prob

    def move_batch(self, batch: Batch) -> Batch:
        """To the head's own device and precision."""
        weight = next(self.parameters())

        def moved(part: Tensor) -> Tensor:
            return part.to(weight) if part.is_floating_point() else part.to(weight.device)

        return batch.mapped(moved)

    def as_policy(self, wiring: Wiring, recipe: dict[str, Any] | None = None) -> Clone:
        values = {n: t.detach().cpu().double().numpy() for n, t in self.state_dict().items()}
        body: Callable[[Array], Array]
        if self.shape.own_body:
            body = OwnBody(deepcopy(self.body).cpu().eval(), recipe)
        elif self.shape.kind == "tabular":
            body = TableBody(values["body.weight"])
        else:
            weights, biases = (
                tuple(value for name, value in values.items() if name.endswith(part))
                for part in (".weight", ".bias")
            )
            body = Network(weights, biases, "relu")
        return Clone(wiring, body, values.get("likelihood.log_std"), values.get("slopes"))
