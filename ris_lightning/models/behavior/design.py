"""A behavior fit as a regression problem, which closed forms and Lightning heads both solve."""

from dataclasses import dataclass, replace

import numpy as np

from ris_lightning.arrays import ROWS_AT_ONCE, Array, column_scales, dense_codes
from ris_lightning.episodes import Episodes
from ris_lightning.errors import require
from ris_lightning.features import MOST_FEATURE_CELLS, MOST_FEATURES


@dataclass(frozen=True)
class Design:
    """outputs = offset + f(features) + Σ_e coefficient_e × directions[..., e].

    The outputs are the targets' means, or the actions' logits.
    """

    features: Array  # (N, p), or (N,) context codes for a table
    targets: Array  # (N, d) rescaled actions, or (N,) action indices
    outputs: int
    offset: Array | None = None  # (N, outputs)
    directions: Array | None = None  # (N, outputs, e)
    log_scale: Array | float = 0.0  # log-density of an action = that of its target - log_scale
    centre: Array | float = 0.0  # a latent action = centre + scale × its target
    scale: Array | float = 1.0

    @property
    def discrete(self) -> bool:
        return self.targets.ndim == 1


def plain_design(episodes: Episodes, features: Array) -> Design:
    """The problem of predicting the logged actions from scratch."""
    if episodes.discrete:
        actions = dense_codes(episodes.actions)
        outputs = int(actions.max()) + 1
        require(
            outputs <= MOST_FEATURES and outputs * episodes.steps <= MOST_FEATURE_CELLS,
            f"The log has {outputs:,} distinct actions, too many to fit. If they are continuous, "
            "say so with --action-type continuous.",
        )
        return Design(features, actions, outputs)
    mean, deviation = column_scales(episodes.actions)
    targets = (episodes.actions - mean) / deviation
    log_scale = float(np.log(deviation).sum())
    return Design(features, targets, targets.shape[1], None, None, log_scale, mean, deviation)


def whitened_with_intercept(features: Array) -> Array:
    """Orthonormal columns that span a constant and the features. Redundant ones drop out."""
    (steps, width), (mean, deviation) = features.shape, column_scales(features)
    pieces = [slice(at, at + ROWS_AT_ONCE) for at in range(0, steps, ROWS_AT_ONCE)]
    gram = np.zeros((width, width))
    for piece in pieces:
        centred = features[piece] - mean
        gram += centred.T @ centred
    variances, axes = np.linalg.eigh(gram / np.outer(deviation, deviation) / steps)
    kept = variances > 1e-12 * variances.max(initial=1)
    turn = (axes[:, kept] / np.sqrt(variances[kept]) / deviation[:, None]).T
    whitened = np.ones((1 + len(turn), steps))
    for piece in pieces:
        whitened[1:, piece] = turn @ (features[piece] - mean).T
    return whitened.T


def without_ruled_out(design: Design) -> Design:
    """Give probability 0 to an action that never occurs on one side of a two-valued feature.

    That is where maximum likelihood tends, so the other coefficients need no penalty.
    """
    if not design.discrete or design.features.ndim == 1:
        return design
    offset, everywhere = design.offset, np.bincount(design.targets, minlength=design.outputs)
    for column in design.features.T:
        if len(np.unique(column[:1000])) > 2:
            continue
        high = column == column.max()
        if high.all() or not (high | (column == column.min())).all():
            continue
        counts = np.bincount(design.targets[high], minlength=design.outputs)
        for side, seen in ((high, counts), (~high, everywhere - counts)):
            if (never := (seen == 0) & (everywhere > 0)).any():
                offset = np.zeros((len(side), design.outputs)) if offset is None else offset.copy()
                offset[np.ix_(side, never)] = -np.inf
    return replace(design, offset=offset)
