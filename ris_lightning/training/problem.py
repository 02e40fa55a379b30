"""What a head is fitted to, and the wiring that lets it be used on other inputs afterwards."""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from ris_lightning.arrays import Array
from ris_lightning.episodes import Episodes, labels_of
from ris_lightning.errors import InputError, require
from ris_lightning.features import Features
from ris_lightning.models.behavior.anchored import anchored_design
from ris_lightning.models.behavior.choice import require_countable
from ris_lightning.models.behavior.counts import context_codes
from ris_lightning.models.behavior.design import Design, plain_design
from ris_lightning.origin import Distribution
from ris_lightning.policies.base import ActingPolicy, Policy
from ris_lightning.policies.clone import Anchoring, Wiring
from ris_lightning.policies.network import NetworkPolicy
from ris_lightning.policies.scoring import ScoredLog
from ris_lightning.policies.tabular import TabularPolicy
from ris_lightning.scores import Choices, Normals, Scores, choices, is_whole

CORRECTING_HEADS = ("anchored", "residual")  # they start from a known policy
NEEDS_A_POLICY = "This head starts from a policy. Give the target with --target FILE."


class Outputs(NamedTuple):
    """What a head gives for some steps of its problem."""

    log_prob: Array
    outputs: Array  # (N, outputs) logits, or means in the design's units
    log_std: Array  # (N, outputs) in those units, or (N, 0)


class Problem(NamedTuple):
    design: Design
    labels: tuple[str, ...]  # of the outputs, if the actions are discrete
    wiring: Wiring | None  # None if the head corrects a policy that cannot be stored with it

    def scores(self, found: Outputs, episodes: Episodes, rows: Array | slice) -> Scores:
        """The head's whole distribution at these rows, which are the steps of `episodes`."""
        design = self.design
        outputs = found.outputs[rows]
        if design.discrete:
            return choices(episodes, Distribution(softmax(outputs, axis=1), self.labels))
        shape = design.targets.shape
        centre, scale = (np.broadcast_to(v, shape)[rows] for v in (design.centre, design.scale))
        log_scale = np.log(scale)
        return Normals(
            log_prob=found.log_prob[rows],
            mean=centre + scale * outputs,
            log_std=found.log_std[rows] + log_scale,
            latent=centre + scale * design.targets[rows],
            log_jacobian=np.broadcast_to(design.log_scale, shape[0])[rows] - log_scale.sum(axis=1),
        )


def problem_of(kind: str, episodes: Episodes, log: ScoredLog | None, history: int) -> Problem:
    """`log` is the same episodes with their policies' scores, if there is a target."""
    features = Features.learn(episodes, history)
    if kind in CORRECTING_HEADS:
        if log is None:
            raise InputError(NEEDS_A_POLICY)
        return _anchored(log, features, history, kind == "anchored" and is_whole(log.behavior))
    contexts = None
    if kind == "tabular":
        require_countable(episodes)
        inputs = context_codes(episodes, history)
        contexts = features.context_keys(episodes)[np.unique(inputs, return_index=True)[1]]
    else:
        inputs = features.apply(episodes)
    wiring = Wiring(features, features.actions, contexts)
    return Problem(plain_design(episodes, inputs), features.actions, wiring)


def _anchored(log: ScoredLog, features: Features, history: int, on_behavior: bool) -> Problem:
    episodes = log.episodes
    scores = log.behavior if on_behavior else log.target
    require(is_whole(scores), NEEDS_A_POLICY)
    design = anchored_design(episodes, log.target, log.behavior if on_behavior else None, history)
    labels = scores.labels if isinstance(scores, Choices) else ()
    anchor = target = _storable(log.target_policy, log.target, episodes)
    towards = None
    if on_behavior:
        anchor = _storable(log.behavior_policy, log.behavior, episodes)
        towards = None if design.directions is None else target
    if anchor is None or (on_behavior and design.directions is not None and towards is None):
        return Problem(design, labels, None)
    anchoring = Anchoring(anchor, towards, on_behavior)
    blind = not design.features.shape[1]
    return Problem(design, labels, Wiring(features, labels, None, anchoring, blind))


def _storable(
    policy: Policy | None, scores: Scores | None, episodes: Episodes
) -> ActingPolicy | None:
    """The policy itself or, if it follows the discrete state alone, a table of it."""
    if isinstance(policy, NetworkPolicy | TabularPolicy):
        sure = isinstance(scores, Choices) and np.isin(scores.table, (0, 1)).all()
        return policy.deterministic() if sure else policy
    if not isinstance(scores, Choices) or episodes.states is None:
        return None
    states, firsts, codes = np.unique(episodes.states, return_index=True, return_inverse=True)
    table = scores.probabilities(firsts)
    names = labels_of(episodes.states, episodes.state_labels)
    if not np.allclose(table[codes], scores.probabilities()):
        return None
    return TabularPolicy(table, tuple(names[state] for state in states), scores.labels)
