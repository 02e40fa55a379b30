"""How closely two reports on the same log must agree."""

import math
from collections.abc import Iterator
from typing import NamedTuple

from ris_lightning import Report
from studies.batteries.outcomes import standard_error

Claim = tuple[str, bool, str, float]  # its text, whether it held, what was seen, its allowance

# All in standard errors.
ROUNDING = 1e-3  # far more than the solvers' tolerances leave, and far less than any choice moves
FOLDS = 0.5  # other folds move a cross-fitted estimate by a tenth or two
# Other folds can also tip a marginal choice: a term, an estimator or a caution. That is rare, and
# both answers are then fair estimates from the same episodes.
TIPPED = 2.0
TIPPED_SHARE = 0.05


class Answer(NamedTuple):
    value: float
    low: float
    high: float


def same(before: Report, after: Report, factor: float = 1, shift: float = 0) -> Iterator[Claim]:
    """For a change that leaves nothing to chance."""
    gap, detail = _gap(before, after, factor, shift)
    yield "is the same", gap <= ROUNDING and before.verdict == after.verdict, detail, 0


def same_values(before: Report, after: Report) -> Iterator[Claim]:
    """Of every estimator, where only one of the two may have resampled its intervals."""
    error = standard_error(before.recommended)
    for weights, found in before.estimates.items():
        for name, own in found.items() if weights != "model" else ():
            gap = abs(after.estimates[weights][name].value - own.value) / error
            yield "has the same values", not gap > ROUNDING, f"{weights} {name}: {gap:.2g}", 0


def close(before: Report, after: Report, factor: float = 1, shift: float = 0) -> Iterator[Claim]:
    """For a change that gives other folds, other resamples or another path of training."""
    gap, detail = _gap(before, after, factor, shift)
    opposite = {before.verdict, after.verdict} == {"ok", "unreliable"}
    yield "is not far off", gap <= TIPPED and not opposite, detail, 0
    yield "is close", gap <= FOLDS and before.verdict == after.verdict, detail, TIPPED_SHARE


def _gap(before: Report, after: Report, factor: float, shift: float) -> tuple[float, str]:
    """The largest move of the value, the lift or an end of their intervals."""
    verdicts = f"{before.verdict}, then {after.verdict}"
    if before.verdict == after.verdict == "unreliable":
        return 0, verdicts  # neither number is to be acted on
    moves = []
    for name, origin in (("recommended", shift), ("lift", 0)):
        first = getattr(before, name)
        second = getattr(after, name)
        ends = sorted((end - origin) / factor for end in (second.low, second.high))
        undone = Answer((second.value - origin) / factor, *ends)
        # A lift can be exact, as when the target is the logger.
        error = max(standard_error(first), ROUNDING * standard_error(before.recommended))
        for part in Answer._fields:
            move = abs(getattr(undone, part) - getattr(first, part)) / error
            text = f"{name} {part} {getattr(first, part):.5g}, then {getattr(undone, part):.5g}"
            moves.append((math.inf if math.isnan(move) else move, text))
    gap, text = max(moves)
    return gap, f"{text}, {gap:.2g} standard errors apart; {verdicts}"
