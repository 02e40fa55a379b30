"""From diagnostics to plain warnings, a verdict and a recommendation. None of it sees the truth."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ris_lightning.arrays import Array
from ris_lightning.episodes import Episodes
from ris_lightning.estimators.diagnostics import Diagnostics, pareto_k_ceiling, pareto_k_limit
from ris_lightning.fitting.base import BehaviorFit
from ris_lightning.fitting.counts import CountFit

OK, CAUTION, UNRELIABLE = VERDICTS = ("ok", "caution", "unreliable")
COLLAPSED_ESS, LOW_ESS = 10, 30
# The chance that a target episode takes an action which the log lacks.
SOME_MISSING, MUCH_MISSING = 0.01, 0.25
RARE_COUNT = 10
SOME_CLIPPED, MUCH_CLIPPED = 0.01, 0.05
LEAST_MISFIT = 0.01  # nats an episode; below this, a real misfit moves the weights too little


class Concern(NamedTuple):
    verdict: str
    text: str


@dataclass
class Weighting:
    """One choice of denominator for the importance ratios, with what is known about it."""

    name: str
    log_ratios: Array
    diagnostics: Diagnostics
    fit: BehaviorFit | None = None  # if it can be refitted
    concerns: list[Concern] = field(default_factory=list)

    @property
    def verdict(self) -> str:
        return max((concern.verdict for concern in self.concerns), key=VERDICTS.index, default=OK)

    @property
    def collapsed(self) -> bool:
        return self.diagnostics.ess < COLLAPSED_ESS

    def missing_mass(self, episodes: Episodes) -> float:
        """With counts, 1 less the mean step ratio is the target's mass on unlogged actions."""
        if not isinstance(self.fit, CountFit):
            return 0.0
        return _episodes_touched(1 - self.diagnostics.mean_step_ratio, episodes)


def _episodes_touched(step_share: float, episodes: Episodes) -> float:
    """The chance that an episode of mean length meets what this share of the steps do."""
    return 1 - (1 - min(max(step_share, 0), 1)) ** (episodes.steps / len(episodes))


def log_concerns(episodes: Episodes) -> Iterator[Concern]:
    """Faults of the log itself, which no choice of weights mends."""
    if episodes.discrete:
        return
    for bound in (episodes.actions.min(axis=0), episodes.actions.max(axis=0)):
        counts = (episodes.actions == bound).sum(axis=0)
        column = int(counts.argmax())
        share = counts[column] / episodes.steps
        if counts[column] >= 5 and share > SOME_CLIPPED:
            yield Concern(
                UNRELIABLE if share > MUCH_CLIPPED else CAUTION,
                f"{share:.0%} of the values of action {column} sit exactly on {bound[column]:g}, "
                "as if clipped. A clipped action has no density: log the action before clipping.",
            )
            return


def weight_concerns(weighting: Weighting, episodes: Episodes) -> Iterator[Concern]:
    ess, count = weighting.diagnostics.ess, len(episodes)
    if ess == 0:
        text = "Every weight is 0: each episode has an action that the target would never take."
        yield Concern(UNRELIABLE, text)
    elif count < COLLAPSED_ESS:
        yield Concern(UNRELIABLE, f"The log has only {count} episode(s), too few to estimate from.")
    elif weighting.collapsed:
        yield Concern(
            UNRELIABLE,
            f"The weights have collapsed onto about {ess:.0f} of the {count:,} episodes, because "
            "the target differs too much from the behavior policy over this many steps.",
        )
    else:
        yield from _spread_concerns(weighting.diagnostics, count)
    support = list(_support_concerns(weighting, episodes))
    yield from support or _rarity_concerns(weighting, episodes)
    if not support and not weighting.collapsed:
        yield from _mean_weight_concerns(weighting.diagnostics, count)


def _tail_has_no_mean(diagnostics: Diagnostics, count: int) -> bool:
    uneven = COLLAPSED_ESS <= diagnostics.ess < count / 2
    return uneven and diagnostics.pareto_k > pareto_k_ceiling(count)


def _spread_concerns(diagnostics: Diagnostics, count: int) -> Iterator[Concern]:
    ess, k, limit = diagnostics.ess, diagnostics.pareto_k, pareto_k_limit(count)
    if ess < LOW_ESS:
        yield Concern(CAUTION, f"The estimate rests on only about {ess:.0f} effective episodes.")
    if _tail_has_no_mean(diagnostics, count):
        yield Concern(
            UNRELIABLE,
            f"The weights have so heavy a tail (Pareto k {k:.2f}, above 1) that most of their "
            "total belongs to episodes too rare to be in the log.",
        )
    elif k > limit and ess < count / 2:  # nearly equal weights have no tail to speak of
        yield Concern(
            CAUTION,
            f"The weights have a heavy tail (Pareto k {k:.2f}, above {limit:.2f}): rare episodes "
            "could move the estimate by more than its interval shows.",
        )


def _support_concerns(weighting: Weighting, episodes: Episodes) -> Iterator[Concern]:
    ratio = weighting.diagnostics.mean_step_ratio
    if isinstance(weighting.fit, CountFit):
        if (missing := weighting.missing_mass(episodes)) > SOME_MISSING:
            yield Concern(
                UNRELIABLE if missing > MUCH_MISSING else CAUTION,
                f"The counts are sparse: {1 - ratio:.1%} of the target's probability at each step "
                "is on actions that the log lacks in that state, which touches about "
                f"{missing:.0%} of its episodes. Log more, merge states, or shorten the history.",
            )
    elif not weighting.collapsed and ratio < 1:
        error = float(np.exp(weighting.log_ratios).std()) / math.sqrt(episodes.steps)
        if 1 - ratio > 4 * error and _episodes_touched(1 - ratio, episodes) > SOME_MISSING:
            yield Concern(
                UNRELIABLE if 1 - ratio > MUCH_MISSING else CAUTION,
                f"The mean step ratio is {ratio:.3f}, not 1: the target seems to take actions that "
                "the log lacks, or the probabilities are wrong.",
            )


def _rarity_concerns(weighting: Weighting, episodes: Episodes) -> Iterator[Concern]:
    if not isinstance(weighting.fit, CountFit):
        return
    rare = weighting.log_ratios[weighting.fit.rare_steps(RARE_COUNT)]
    share = min(float(np.exp(rare).sum()) / episodes.steps, 1)
    if _episodes_touched(share, episodes) > MUCH_MISSING:
        yield Concern(
            CAUTION,
            f"The counts are sparse: {share:.1%} of the target's probability at each step is on "
            f"actions logged under {RARE_COUNT} times in that state.",
        )


def _mean_weight_concerns(diagnostics: Diagnostics, count: int) -> Iterator[Concern]:
    error = math.sqrt(max(1 / diagnostics.ess - 1 / count, 0))
    beyond_chance = abs(diagnostics.log_mean_weight) - 3 * error
    if beyond_chance > 0.05:
        yield Concern(
            UNRELIABLE if beyond_chance > math.log(2) else CAUTION,
            f"The log of the mean episode weight is {diagnostics.log_mean_weight:.2f}, not 0: "
            "the behavior probabilities are off, or the log lacks episodes the target favours.",
        )


def _beyond_chance(gain: float, parameters: int, episodes: int) -> bool:
    """Whether a gain in log-likelihood is both real and large. Twice a chance gain is χ²."""
    return gain - parameters / 2 > max(5 + 5 * math.sqrt(parameters / 2), LEAST_MISFIT * episodes)


def fit_concerns(
    fit: BehaviorFit, curvature: tuple[float, int], episodes: Episodes
) -> Iterator[Concern]:
    if all(c is None for c in (episodes.states, episodes.observations, episodes.behavior_logp)):
        yield Concern(
            OK,
            "The log has no state, so this assumes that the behavior policy looked at nothing. "
            "If it did look, name what it saw with --state or --obs.",
        )
    if fit.separated:
        yield Concern(
            CAUTION,
            "The state alone rules some actions out, so the fit was penalised. The log says "
            "nothing about a target that takes them there.",
        )
    if _beyond_chance(*curvature, len(episodes)):
        yield Concern(
            CAUTION,
            "The fit misses part of how the actions depend on the state: squared features explain "
            "them better. Add such features, or give the behavior policy.",
        )


def compare_with_logged(ris: Weighting, ois: Weighting, episodes: Episodes) -> None:
    """Where the fit and the logged probabilities disagree, doubt the one that explains less."""
    if ris.fit is None or episodes.behavior_logp is None:
        return
    gain = float((ris.fit.log_prob() - episodes.behavior_logp).sum())
    start = "The logged behavior probabilities disagree with the fit, and explain the actions"
    if _beyond_chance(gain, ris.fit.parameters(), len(episodes)):
        text = f"{start} worse. Check that they belong to the policy that acted."
        ois.concerns.append(Concern(CAUTION, text))
    elif _beyond_chance(-gain, 0, len(episodes)):
        text = f"{start} better. The behavior policy saw or did something that the fit cannot."
        ris.concerns.append(Concern(CAUTION, text))


NETWORK_CONCERN = Concern(
    CAUTION,
    "A network's weights depend on where training stopped, and its interval does not show that.",
)


def recommend(weightings: Sequence[Weighting], episodes: Episodes) -> tuple[Weighting, str]:
    """The weights with the best verdict, the earlier on a tie, and an estimator to suit."""
    # A network can look healthy by the very rule that stopped it, so it cannot rescue a collapse.
    if any(w.collapsed and NETWORK_CONCERN not in w.concerns for w in weightings):
        weightings = [w for w in weightings if NETWORK_CONCERN not in w.concerns]
    best = min(weightings, key=lambda w: (VERDICTS.index(w.verdict), NETWORK_CONCERN in w.concerns))
    if best.missing_mass(episodes) > SOME_MISSING:
        # Missing mass shrinks long episodes' weights, which normalising by step cannot undo, and
        # a model made from the same counts has the same holes.
        return best, "wis"
    if episodes.q is None:
        # The episodes that the log is too small to hold are long ones, and leave the same gap.
        return best, "wis" if _tail_has_no_mean(best.diagnostics, len(episodes)) else "wpdis"
    # Collapsed weights would only add one episode's noise to the model's answer.
    return best, "dm" if best.collapsed and len(episodes) >= COLLAPSED_ESS else "wdr"


def estimate_concerns(
    value: float, low: float, resamples: int, returns: Array
) -> Iterator[Concern]:
    if not math.isfinite(value):
        yield Concern(UNRELIABLE, "The estimate is not a finite number.")
    elif resamples and not math.isfinite(low):
        yield Concern(UNRELIABLE, "Many resamples have no weight left, so there is no interval.")
    elif len(returns) > 1 and np.ptp(returns) == 0:
        yield Concern(
            CAUTION,
            "Every episode has the same return, so the interval cannot allow for any other.",
        )


def warnings(best: Weighting, weightings: Sequence[Weighting]) -> list[str]:
    """The reasons for the verdict, gravest first; then what is wrong with `ris` or `ois`."""
    own = sorted(best.concerns, key=lambda concern: -VERDICTS.index(concern.verdict))
    others = [
        f"With the {other.name} weights: {concern.text}"
        for other in weightings
        if other.name in ("ris", "ois") and not (best.collapsed and other.collapsed)
        for concern in other.concerns
        if concern not in own
    ]
    return [concern.text for concern in own] + others
