"""Least squares within groups, from sums that add up across batches."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ris_lightning.arrays import Array, ratio_or_zero
from ris_lightning.case_weights import CaseWeights
from ris_lightning.tallies import Tally
from ris_lightning.thresholds import ROUNDING


class WithinFit(NamedTuple):
    """Of k columns, on some regressors and an intercept for each group."""

    intercepts: Array  # (k, groups)
    slopes: Array  # (k, regressors)

    def residuals(self, values: Array, regressors: Array, groups: Array) -> Array:
        """The regressors may have further rows, which are not used."""
        used = regressors[: self.slopes.shape[1]]
        return values - self.slopes @ used - self.intercepts[:, groups]

    def among(self, columns: Array) -> "WithinFit":
        return WithinFit(self.intercepts[columns], self.slopes[columns])


@dataclass(frozen=True, eq=False)
class GroupMoments(Tally):
    """Of some columns, of which the regressors come first."""

    sizes: Array  # (groups,)
    sums: Array  # (columns, groups)
    gram: Array

    @classmethod
    def of(cls, columns: Array, groups: Array, count: int, cases: CaseWeights) -> "GroupMoments":
        rows = len(groups)
        members = csr_array((cases.values, groups, np.arange(rows + 1)), (rows, count))
        gram = cases.times(columns) @ columns.T
        return cls(cases.by_group(groups, size=count), columns @ members, gram)

    def merged(self, count: int) -> "GroupMoments":
        """Into so many groups, each of an equal run of the present ones."""
        sums = self.sums.reshape(len(self.sums), count, -1).sum(axis=-1)
        return GroupMoments(self.sizes.reshape(count, -1).sum(axis=-1), sums, self.gram)

    def fit(self, regressors: int, fitted: slice) -> tuple[WithinFit, Array]:
        """With the (k, k) products of the fitted columns' residuals."""
        means = ratio_or_zero(self.sums, self.sizes)
        within = self.gram - means @ self.sums.T
        used = slice(regressors)
        # A regressor that the groups fix has only rounding left, beside its plain size.
        scales = np.sqrt(ratio_or_zero(np.ones(regressors), np.diag(self.gram)[used]))
        variances, axes = np.linalg.eigh(within[used, used] * np.outer(scales, scales))
        is_spanned = variances > ROUNDING
        roots = scales[:, None] * axes[:, is_spanned] / np.sqrt(variances[is_spanned])
        slopes = within[fitted, used] @ roots @ roots.T
        left = within[fitted, fitted] - slopes @ within[used, fitted]
        return WithinFit(means[fitted] - slopes @ means[used], slopes), left
