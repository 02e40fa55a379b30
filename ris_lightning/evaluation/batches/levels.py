"""The bias that is left where the logger treated each level of a code in its own way.

A sample may not show that a number is a code, and a refit may have no room for its levels. The
bias is the product of each level's imbalance and its residual. Those are taken from different
halves of the units, so that their noises do not multiply.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ris_lightning.arrays import Array, ratio_or_zero
from ris_lightning.evaluation.batches.influences import CODE_GROUPS
from ris_lightning.evaluation.batches.views import View
from ris_lightning.keys import Draw, parts_of
from ris_lightning.models.binned import Variable
from ris_lightning.models.variables import Variables
from ris_lightning.tallies import Tally

MOST_CODES = 20
# In standard errors. Fewer than BEYOND_CHANCE, since the bias itself inflates that error.
SURE_BIAS = 3.0


def levelled_variables(variables: Variables) -> list[Variable]:
    """Those of labels, and then those of whole numbers that take several values."""
    numbers = [v for v in variables.observed if len(v.edges) > 2 and not (v.values % 1).any()]
    return [*variables.coded, *sorted(numbers, key=lambda v: -len(v.edges))][:MOST_CODES]


@dataclass(frozen=True, eq=False)
class LevelSums(Tally):
    """With more levels than groups, some share a group, and their bias is understated."""

    by_variable: list[Array]  # (3, halves, groups) of the weights, the ratios and the residuals

    @classmethod
    def of(
        cls, variables: Sequence[Variable], view: View, ratios: Array, residuals: Array
    ) -> "LevelSums":
        """(N,) `residuals` are those of the Q function, times the ratios."""
        episodes = view.episodes
        halves = np.repeat(parts_of(view.batch.keys, 2, Draw.GROUP), episodes.lengths)
        found = []
        for variable in variables:
            levels = np.mod(variable.read(episodes), CODE_GROUPS).astype(np.int64)
            cells = halves * CODE_GROUPS + levels.clip(max=CODE_GROUPS - 1)
            sums = (
                view.step_weights.by_group(cells, own, 2 * CODE_GROUPS)
                for own in (None, ratios, residuals)
            )
            found.append(np.reshape(list(sums), (3, 2, CODE_GROUPS)))
        return cls(found)

    def biases(self, variables: Sequence[Variable]) -> Iterator[tuple[str, float]]:
        """Those that are beyond chance, as sums over the log."""
        for variable, (sizes, *sums) in zip(variables, self.by_variable, strict=True):
            with np.errstate(over="ignore", invalid="ignore"):
                imbalances, residuals = (_about_the_mean(own, sizes) for own in sums)
                by_level = sizes.sum(axis=0) * (imbalances * np.flipud(residuals)).mean(axis=0)
                if abs(by_level.sum()) > SURE_BIAS * np.linalg.norm(by_level):
                    yield f"{variable.name} by level", float(by_level.sum())


def _about_the_mean(sums: Array, sizes: Array) -> Array:
    means = ratio_or_zero(sums.sum(axis=1, keepdims=True), sizes.sum(axis=1, keepdims=True))
    return ratio_or_zero(sums - means * sizes, sizes)
