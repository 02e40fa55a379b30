"""A behavior fit as a regression problem, which closed forms and Lightning heads both solve."""

from dataclasses import dataclass

import numpy as np

from ris_lightning.arrays import Array, column_scales, dense_codes, one_hot, standardise
from ris_lightning.episodes import Episodes
from ris_lightning.errors import require

MOST_FEATURES = 5_000
MOST_FEATURE_CELLS = 1_000_000_000


@dataclass(frozen=True)
class Design:
    """outputs = offset + f(features) + Σ_e coefficient_e × directions[..., e].

    The outputs are the targets' means, or the actions' logits.
    """

    features: Array  # (N, p) standardised, or (N,) context codes for a table
    targets: Array  # (N, d) rescaled actions, or (N,) action indices
    outputs: int
    offset: Array | None = None  # (N, outputs)
    directions: Array | None = None  # (N, outputs, e)
    log_scale: Array | float = 0.0  # log-density of an action = that of its target - log_scale

    @property
    def discrete(self) -> bool:
        return self.targets.ndim == 1


def state_features(episodes: Episodes, history: int = 0) -> Array:
    """(N, p) observations and one-hot states; then `history` earlier ones, with their actions."""
    history = min(history, int(episodes.lengths.max()) - 1)
    states = None if episodes.states is None else dense_codes(episodes.states)
    actions = dense_codes(episodes.actions) if episodes.discrete else episodes.actions
    state_count = 0 if states is None else int(states.max()) + 1
    action_width = int(actions.max()) + 1 if episodes.discrete else actions.shape[1]
    width = state_count + (0 if episodes.observations is None else episodes.observations.shape[1])
    total = width + history * (width + action_width + 1)
    require(
        total <= MOST_FEATURES and total * episodes.steps <= MOST_FEATURE_CELLS,
        f"This fit needs {total:,} features for each of {episodes.steps:,} steps. The limits are "
        f"{MOST_FEATURES:,} features and {MOST_FEATURE_CELLS:,} cells: lower --history, or give "
        "continuous states with --obs rather than --state.",
    )
    columns = [np.empty((episodes.steps, 0))]
    if episodes.observations is not None:
        columns.append(standardise(episodes.observations))
    if states is not None:
        columns.append(one_hot(states, state_count))
    if history:
        acted = one_hot(actions, action_width) if episodes.discrete else standardise(actions)
        step = np.hstack([*columns, acted, np.ones((episodes.steps, 1))])  # the 1 marks a real step
        for lag in range(1, history + 1):
            columns.append(np.roll(step, lag, axis=0) * (episodes.times >= lag)[:, None])
    return np.hstack(columns)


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
    return Design(features, targets, targets.shape[1], log_scale=float(np.log(deviation).sum()))


def whitened_with_intercept(features: Array) -> Array:
    """Orthonormal columns that span a constant and the features. Redundant ones drop out."""
    centred = standardise(features)
    variances, axes = np.linalg.eigh(centred.T @ centred / len(centred))
    kept = variances > 1e-12 * variances.max(initial=1)
    whitened = centred @ (axes[:, kept] / np.sqrt(variances[kept]))
    return np.hstack([np.ones((len(features), 1)), whitened])
