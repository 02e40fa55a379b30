"""Anchored fits: start from a known policy, and fit a small correction by maximum likelihood.

Every parameter fitted in-sample adds noise to the weights and lowers their mean, so these classes
are small. With all corrections at zero, each one is its anchor.
"""

from dataclasses import replace

import numpy as np

from ris_lightning.arrays import Array, safe_log
from ris_lightning.episodes import Episodes
from ris_lightning.errors import InputError, require
from ris_lightning.features import state_features
from ris_lightning.labels import places_in
from ris_lightning.models.behavior.base import BehaviorFit
from ris_lightning.models.behavior.design import Design
from ris_lightning.policies.clone import LOG_LIMIT
from ris_lightning.scores import Choices, Normals, Scorer, Scores, is_whole

LOG_WEIGHT_LIMIT = 300.0


def anchored_design(
    episodes: Episodes, target: Scorer | None, behavior: Scorer | None, history: int = 0
) -> Design:
    """Anchor on the behavior policy if it is known, and on the target otherwise.

    Known:    its outputs + a constant + a multiple of the step towards the target's outputs.
    Unknown:  the target's outputs + a linear function of the state.
    """
    of_target, of_behavior = (
        None if policy is None else policy.score(episodes) for policy in (target, behavior)
    )
    known = is_whole(of_behavior)
    anchor, towards = (of_behavior, of_target) if known else (of_target, None)
    features = state_features(episodes, history) if history or not known else None
    features = np.empty((episodes.steps, 0)) if features is None else features
    if isinstance(anchor, Normals):
        return _gaussian(features, anchor, towards)
    if isinstance(anchor, Choices):
        plain = Design(features, episodes.actions, len(anchor.labels))
        return _discrete(plain, anchor, towards, known)
    raise InputError("An anchored fit starts from a policy. Give --target FILE or --behavior FILE.")


def _gaussian(features: Array, anchor: Normals, towards: Scores | None) -> Design:
    directions = None
    if isinstance(towards, Normals):
        directions = ((towards.mean - anchor.mean) / np.exp(anchor.log_std))[..., None]
    return Design(
        features,
        targets=anchor.standard_scores(),
        outputs=anchor.mean.shape[1],
        directions=directions,
        log_scale=anchor.log_std.sum(axis=-1) + anchor.log_jacobian,
        centre=anchor.mean,
        scale=np.exp(anchor.log_std),
    )


def _discrete(plain: Design, anchor: Choices, towards: Scores | None, known: bool) -> Design:
    offset = safe_log(anchor.probabilities())
    floored = offset.clip(min=-LOG_LIMIT)
    if not known:
        # The behavior policy may take what the target never would, and may be less sharp.
        return replace(plain, offset=floored, directions=floored[..., None])
    directions = None
    if isinstance(towards, Choices):
        places = places_in(towards.labels, anchor.labels)
        other = safe_log(towards.probabilities()[:, places] * (places >= 0)).clip(min=-LOG_LIMIT)
        directions = (other - floored)[..., None]
    return replace(plain, offset=offset, directions=directions)


class EpisodeMixture(BehaviorFit):
    """One more parameter: a chance α that a whole episode follows the target, not the inner fit.

    As a policy with memory, π(a_t | history) = π_inner(a_t | s_t) M_t / M_t−1, where
    M_t = 1 − α + α w_t. The likeliest α is 0 unless the mean episode weight is above 1, and then
    it brings that mean to exactly 1, mostly by shrinking the largest weights.
    """

    def __init__(self, inner: BehaviorFit, episodes: Episodes) -> None:
        require(episodes.target_logp is not None, "The target's probabilities are missing.")
        self.inner, self.episodes = inner, episodes
        self.cost, self.separated = inner.cost + 2 * episodes.steps, inner.separated

    def log_prob(self, multiplicity: Array | None = None) -> Array:
        episodes, inner = self.episodes, self.inner.log_prob(multiplicity)
        firsts = episodes.offsets[:-1]
        log_ratios = (episodes.target_logp - inner).clip(-LOG_WEIGHT_LIMIT, LOG_WEIGHT_LIMIT)
        totals = np.add.reduceat(log_ratios, firsts)
        share = likeliest_share(totals, None if multiplicity is None else multiplicity[firsts])
        if share == 0:
            return inner
        log_ratios[firsts[1:]] -= totals[:-1]  # restarts the running sum at each episode
        log_mixture = np.logaddexp(np.log1p(-share), np.log(share) + log_ratios.cumsum())
        before = np.roll(log_mixture, 1)
        before[firsts] = 0
        return inner + log_mixture - before

    def parameters(self) -> int:
        return self.inner.parameters() + 1

    def explained(self, values: Array) -> Array:
        """With α held, which errs on the side of a larger variance."""
        return self.inner.explained(values)


def likeliest_share(log_weights: Array, counts: Array | None) -> float:
    """The α in [0, 1) that maximises Σ_i log(1 − α + α w_i)."""
    from scipy.optimize import brentq  # slow to load, and counts do not need it

    excess = np.expm1(log_weights.clip(max=LOG_WEIGHT_LIMIT))

    def slope(share: float) -> float:
        return float(np.average(excess / (1 + share * excess), weights=counts))

    nearly_one = 1 - 1e-9
    if slope(0) <= 0:
        return 0.0
    return nearly_one if slope(nearly_one) >= 0 else float(brentq(slope, 0, nearly_one))
