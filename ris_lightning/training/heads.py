"""A head is a body, from features to outputs, and a likelihood that scores actions by them."""

from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ris_lightning.policies.base import HALF_LOG_TWO_PI


class HeadShape(NamedTuple):
    kind: str  # "tabular", "anchored", or else a perceptron
    inputs: int  # contexts for a table, features otherwise
    hidden: tuple[int, ...]
    outputs: int
    directions: int
    discrete: bool


class Gaussian(nn.Module):
    """The outputs are means. The deviations do not depend on the state."""

    def __init__(self, size: int) -> None:
        super().__init__()
        self.log_std = nn.Parameter(torch.zeros(size))

    def forward(self, means: Tensor, actions: Tensor) -> Tensor:
        squares = (actions - means).square() @ torch.exp(-2 * self.log_std)
        return -0.5 * squares - (self.log_std.sum() + len(self.log_std) * HALF_LOG_TWO_PI)


class Categorical(nn.Module):
    """The outputs are logits."""

    def forward(self, logits: Tensor, actions: Tensor) -> Tensor:
        return -nn.functional.cross_entropy(logits, actions, reduction="none")


def _body(shape: HeadShape) -> nn.Module:
    body: nn.Module
    if shape.kind == "tabular":
        body = nn.Embedding(shape.inputs, shape.outputs)
    else:
        layers: list[nn.Module] = []
        for inputs, outputs in pairwise((shape.inputs, *shape.hidden, shape.outputs)):
            layers += [nn.Linear(inputs, outputs), nn.ReLU(inplace=True)]
        body = nn.Sequential(*layers[:-1])
    if shape.kind in ("tabular", "anchored"):  # start uniform, or at the anchor
        for parameter in body.parameters():
            nn.init.zeros_(parameter)
    return body


class Head(nn.Module):
    """Solves a `Design` by gradient descent."""

    def __init__(self, shape: HeadShape) -> None:
        super().__init__()
        self.shape = shape
        self.body = _body(shape)
        self.likelihood = Categorical() if shape.discrete else Gaussian(shape.outputs)
        if shape.directions:
            # As in the closed forms: logits share their slopes, and each mean has its own.
            self.slopes = nn.Parameter(
                torch.zeros(1 if shape.discrete else shape.outputs, shape.directions)
            )

    def forward(
        self, features: Tensor, targets: Tensor, offset: Tensor | None = None,
        directions: Tensor | None = None,
    ) -> Tensor:  # fmt: skip
        """(rows,) log-probabilities of the targets."""
        outputs = self.body(features)
        if offset is not None:
            outputs = outputs + offset
        if directions is not None:
            outputs = outputs + (directions * self.slopes).sum(dim=-1)
        log_prob: Tensor = self.likelihood(outputs, targets)
        return log_prob
