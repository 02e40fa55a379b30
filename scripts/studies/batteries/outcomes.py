"""What a check found, and when the outcomes of a run make a battery fail."""

import zlib
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.stats import binom

# The chance that a right product fails a run by missing too often, shared among all tallies.
FALSE_ALARMS = 0.01
# A normal error passes this once in 1.7 million, and a long run judges some 10,000 estimates.
MOST_ERRORS = 5.0
# A 95% interval misses in 5% of logs, and in a few more since it is only asymptotic.
MISSED_INTERVALS = 0.08


@dataclass(frozen=True)
class Outcome:
    case: str
    seed: int
    claim: str
    held: bool
    detail: str
    allowance: float = 0.0  # the share of logs on which a right product may miss the claim

    def __str__(self) -> str:
        return f'--replay {self.seed} --only "{self.case}": {self.claim}: {self.detail}'


def generator(seed: int, name: str) -> np.random.Generator:
    """A stream for each name, so that a case draws the same whatever else is run or added."""
    return np.random.default_rng([seed, zlib.crc32(name.encode())])


def standard_error(estimate: Any) -> float:
    return (estimate.high - estimate.low) / (2 * 1.96)


def failures(outcomes: Iterable[Outcome]) -> list[Outcome]:
    """Every miss that has no allowance, and those that exceed theirs beyond chance."""
    outcomes = list(outcomes)
    tallies = defaultdict(list)
    for outcome in outcomes:
        if outcome.allowance:
            # A fault of one case, or of one feature in a pair, would be lost in a grand total.
            for group in {outcome.case, *outcome.case.split(" + ")}:
                tallies[outcome.claim, group].append(outcome)
            if " + " in outcome.case:  # pairs share no log, so all of them are independent
                tallies[outcome.claim, "all pairs"].append(outcome)
    excessive = set()
    for tally in tallies.values():
        misses = sum(not outcome.held for outcome in tally)
        if binom.sf(misses - 1, len(tally), tally[0].allowance) < FALSE_ALARMS / len(tallies):
            excessive.update(tally)
    return [o for o in outcomes if not o.held and (not o.allowance or o in excessive)]
