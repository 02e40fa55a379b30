"""A head's pass over every step of the episodes that it is fitted and validated on."""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ris_lightning.networks.trainer import ROWS_AT_ONCE
from ris_lightning.training.batches import Batch
from ris_lightning.training.heads import Gaussian, Head
from ris_lightning.training.predicting import held_out_metrics, step_scores
from ris_lightning.training.problem import Outputs, Problem
from ris_lightning.training.training_data import TrainingData

ByName = dict[str, Tensor]  # each has a row for each step


class LoggedSteps:
    """The fitted steps and then the validation steps, as tensors."""

    def __init__(self, problem: Problem, data: TrainingData) -> None:
        self.problem = problem
        self.episodes = data.episodes
        self.batch = Batch.of(problem.design)
        self._held_out = data.held_out

    def outputs(self, head: Head, rows: slice = slice(None)) -> Outputs:
        found = _in_pieces(_outputs, head, self.batch.select(rows))
        log_scale = np.broadcast_to(self.problem.design.log_scale, self.episodes.steps)
        return Outputs(
            log_prob=found["log_prob"].numpy() - log_scale[rows],
            outputs=found["outputs"].numpy(),
            log_std=found["log_std"].numpy(),
        )

    def validation_metrics(self, head: Head) -> dict[str, float]:
        """What the validation loop would log now."""
        wiring = self.problem.wiring
        score = partial(step_scores, squash=None if wiring is None else wiring.squash)
        return held_out_metrics([_in_pieces(score, head, self.batch.select(self._held_out))], "val")


def _outputs(head: Head, batch: Batch) -> ByName:
    outputs, spread = head.outputs(batch.features, batch.offset, batch.directions)
    log_std = outputs[:, :0]
    if isinstance(head.likelihood, Gaussian):
        log_std = head.likelihood.log_stds(spread).expand_as(outputs)
    log_prob = head.likelihood(outputs, batch.targets, spread)
    return {"log_prob": log_prob, "outputs": outputs, "log_std": log_std}


@torch.no_grad()
def _in_pieces(compute: Callable[[Head, Batch], ByName], head: Head, steps: Batch) -> ByName:
    """What `compute` gives for all the steps, in double precision on the CPU.

    Each piece's results are copied into place at once. If they were kept to be joined later, they
    would fragment the heap, and the memory of the hidden layers could not be used again.
    """
    count = len(steps.targets)
    whole: ByName = {}
    for start in range(0, count, ROWS_AT_ONCE):
        rows = slice(start, start + ROWS_AT_ONCE)
        for name, values in compute(head, head.move_batch(steps.select(rows))).items():
            if name not in whole:
                whole[name] = torch.empty(
                    (count, *values.shape[1:]), dtype=torch.float64, device="cpu"
                )
            whole[name][rows] = values.cpu()
    return whole
