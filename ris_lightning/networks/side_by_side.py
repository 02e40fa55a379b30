"""Several perceptrons of one shape, run as one batched product."""

from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn


class SideBySide(nn.Module):
    def __init__(self, count: int, sizes: Sequence[int]) -> None:
        super().__init__()
        pairs = list(pairwise(sizes))
        self.weights = nn.ParameterList(
            (2 * torch.rand(count, i, o) - 1) / i**0.5 for i, o in pairs
        )
        self.biases = nn.ParameterList(torch.zeros(count, 1, outputs) for _, outputs in pairs)

    def forward(self, inputs: Tensor, chosen: slice = slice(None)) -> Tensor:
        """(networks, rows, inputs) to (networks, rows, outputs)."""
        for layer, (weight, bias) in enumerate(zip(self.weights, self.biases, strict=True)):
            if chosen != slice(None):
                weight = weight[chosen]
                bias = bias[chosen]
            inputs = torch.baddbmm(bias, nn.functional.silu(inputs) if layer else inputs, weight)
        return inputs
