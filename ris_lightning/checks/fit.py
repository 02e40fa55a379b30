"""Whether the behavior probabilities, fitted or logged, explain the actions."""

import math
from collections.abc import Callable, Iterator, Sequence

from ris_lightning.arrays import Array
from ris_lightning.checks.base import CAUTION, OK, Finding, failed, not_judged, passed
from ris_lightning.checks.overlap import Overlap
from ris_lightning.episodes import Episodes
from ris_lightning.models.behavior.selection.base import Selection
from ris_lightning.models.behavior.selection.hints import Gain
from ris_lightning.thresholds import NEGLIGIBLE_SHIFT
from ris_lightning.units import Units

NETWORK_FIT = failed(
    CAUTION,
    "A network's weights depend on where training stopped, and its interval does not show that. "
    "Compare them with the default fit's.",
)

_DISAGREE = "The logged behavior probabilities disagree with the fit, and explain the actions"
WORSE_THAN_THE_FIT = failed(
    CAUTION, f"{_DISAGREE} worse. Check that they belong to the policy that acted."
)
BETTER_THAN_THE_FIT = failed(
    CAUTION,
    f"{_DISAGREE} better. The behavior policy saw or did something that the fit cannot, so "
    "prefer the ois weights.",
)


def check_fit(
    episodes: Episodes, selection: Selection | None, shift_under: Callable[[Array], float]
) -> Iterator[Finding]:
    """`shift_under` says how many standard errors other log-probabilities move the estimate."""
    if selection is None:
        yield not_judged("These weights use the given behavior policy, so nothing is fitted.")
        return
    if all(c is None for c in (episodes.states, episodes.observations, episodes.behavior_logp)):
        yield failed(
            OK,
            "The log has no state, so this assumes that the behavior policy looked at nothing. "
            "If it did look, name what it saw with --state or --obs.",
        )
    if selection.terms:
        yield passed(
            f"The log asked for these terms, and they were added: {_few(selection.terms)}."
        )
    if selection.limits:
        yield not_judged(f"The fit was not tested against {'; '.join(selection.limits)}.")
    if selection.further is None:
        yield passed("No other term in the log explains the actions better.")
        return
    lacking = [term for term in selection.further.terms if term not in selection.terms]
    yield check_shift(lacking, shift_under(selection.further.fit.log_prob()), bool(selection.terms))


def check_shift(lacking: Sequence[str], shift: float, has_grown: bool) -> Finding:
    """`shift` is how many standard errors the terms that a fit lacks move the estimate."""
    cause = "The classifier's probabilities are not calibrated"
    if lacking:
        cause = f"The fit misses how the actions depend on {_few(lacking)}"
    if abs(shift) <= NEGLIGIBLE_SHIFT:
        return passed(f"{cause}, but mending that barely moves the estimate.")
    remedy = "Leave out --fit, so that the default fit adds what is missing."
    if has_grown:
        remedy = "Add features that express the rule, or log the behavior probabilities."
    size = f"by {abs(shift):.1f} standard errors" if math.isfinite(shift) else "far"
    return failed(CAUTION, f"{cause}, and mending that moves the estimate {size}. {remedy}")


def _few(terms: Sequence[str]) -> str:
    return ", ".join(terms[:12]) + (", ..." if len(terms) > 12 else "")


def check_target_as_term(
    target_logp: Array, selection: Selection, without_it: Overlap
) -> Iterator[Finding]:
    """A target that foresees the logged actions may be the logger, or may have learnt the log."""
    units = without_it.variables.units
    is_the_logger = not Gain.of(selection.fit, target_logp, units).is_too_large(
        len(selection.terms)
    )
    if without_it.agrees_too_often and not is_the_logger:
        yield failed(
            CAUTION,
            "The target agrees with the log more often than the features can explain: without it "
            f"as a term, the mean step ratio is {1 - without_it.mean_shortfall:.3f}. If it was "
            "trained on these rows, evaluate it on others. Otherwise add what it sees with --obs.",
        )


def check_logged_probabilities(
    logged: Array | None, selection: Selection | None, units: Units, weights: str
) -> Finding:
    """Where the fit and the logged probabilities disagree, doubt the one that explains less.

    `weights` names those under judgement.
    """
    if logged is None or selection is None:
        return not_judged("There is not both a fit and a given behavior policy to compare.")
    fit = (selection.further or selection).fit if weights == "ois" else selection.fit
    return check_gain(Gain.of(fit, logged, units), len(selection.terms), weights)


def check_gain(gain: Gain, terms: int, weights: str) -> Finding:
    """That of a fit with so many chosen terms, over the logged probabilities."""
    if weights == "ois" and gain.is_too_large(terms):
        return WORSE_THAN_THE_FIT
    if weights == "ris" and gain.is_too_small():
        return BETTER_THAN_THE_FIT
    return passed("They explain the actions well.")
