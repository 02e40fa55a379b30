"""Steps as tensors, and the order in which an epoch takes them."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from lightning.pytorch import Trainer
from torch import Tensor
from torch.utils.data import Dataset, DistributedSampler

from ris_lightning.arrays import Array
from ris_lightning.models.behavior.design import Design
from ris_lightning.units import shuffled_rows


class Batch(NamedTuple):
    """Rows of a `Design`, which explains each part."""

    features: Tensor
    targets: Tensor
    offset: Tensor | None = None
    directions: Tensor | None = None
    log_scale: Tensor | None = None
    centre: Tensor | None = None
    scale: Tensor | None = None
    weights: Tensor | None = None  # 1 on average

    @classmethod
    def of(cls, design: Design) -> "Batch":
        features = design.features
        if features.shape[1:] == (0,):  # one dead input, so that the layer is just its bias
            features = np.zeros((len(features), 1))
        parts = features, design.targets, design.offset, design.directions
        weights = None if design.weights is None else design.weights / design.weights.mean()
        batch = cls(*map(_tensor, parts))._replace(weights=_tensor(weights))
        if design.discrete:
            return batch
        log_scale, centre, scale = map(_tensor, (design.log_scale, design.centre, design.scale))
        shape = design.targets.shape
        return batch._replace(
            log_scale=log_scale.expand(shape[0]),
            centre=centre.expand(shape),
            scale=scale.expand(shape),
        )

    def mapped(self, change: Callable[[Tensor], Tensor]) -> "Batch":
        return Batch._make(part if part is None else change(part) for part in self)

    def to(self, *args: Any, **kwargs: Any) -> "Batch":
        """Lightning finds this sooner than it would search the parts."""
        return self.mapped(lambda part: part.to(*args, **kwargs))

    def select(self, rows: Tensor | slice) -> "Batch":
        return self.mapped(lambda part: _selected(part, rows))

    def for_training(self) -> "Batch":
        """With weights that are 1 on average among these rows, so that the loss is a mean."""
        weights = None if self.weights is None else self.weights / self.weights.mean()
        return Batch(self.features, self.targets, self.offset, self.directions, weights=weights)


def _tensor(values: Array | float | None) -> Any:
    if values is None:
        return None
    is_codes = np.asarray(values).dtype.kind in "iu"
    return torch.tensor(values, dtype=torch.int64 if is_codes else torch.float32)


def _selected(values: Tensor, rows: Tensor | slice) -> Tensor:
    return values[rows] if isinstance(rows, slice) else values.index_select(0, rows)


class Steps(Dataset[Any]):
    """It gives a whole batch at once, which is many times quicker than stacking its rows."""

    def __init__(self, parts: Batch | tuple[Tensor, ...]) -> None:
        self.parts = parts

    def __len__(self) -> int:
        return len(self.parts[0])

    def __getitem__(self, rows: Any) -> Any:
        if isinstance(self.parts, Batch):
            return self.parts.select(rows)
        return tuple(part[rows] for part in self.parts)

    def __getitems__(self, rows: Sequence[int]) -> Any:
        if not isinstance(self.parts, Batch):  # a user's own loader will stack these
            return [self[row] for row in rows]
        return self[torch.from_numpy(np.array(rows))]


class ShuffledBatches(DistributedSampler[Tensor]):
    """The rows of each whole batch, for this process. Being distributed, Lightning leaves it be.

    The count of batches done decides the next one, so a run resumes exactly.
    """

    def __init__(self, steps: Steps, size: int, seed: int, trainer: Trainer | None) -> None:
        processes = 1 if trainer is None else trainer.world_size
        rank = 0 if trainer is None else trainer.global_rank
        super().__init__(steps, processes, rank, seed=seed)
        self.rows = len(steps)
        self.size = max(min(size, self.rows // processes), 1)
        self.trainer = trainer

    def __len__(self) -> int:
        return self.rows // (self.size * self.num_replicas)

    def __iter__(self) -> Iterator[Tensor]:
        epoch = self.epoch
        done = 0
        if self.trainer is not None and self.trainer.training:
            progress = self.trainer.fit_loop.epoch_loop.batch_progress
            done = progress.current.completed
            # Lightning also counts an epoch each time that a run stops and goes on.
            epoch = (progress.total.completed - done) // int(self.trainer.num_training_batches)
        shape = len(self), self.num_replicas, self.size
        order = shuffled_rows(self.rows, self.seed, epoch)[: np.prod(shape)]
        self.epoch += 1
        yield from torch.from_numpy(order).view(shape)[done:, self.rank]
