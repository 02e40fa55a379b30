"""Whether the log holds what the target does. If so, the step ratio averages 1 in every slice."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ris_lightning.arrays import Array
from ris_lightning.checks.base import CAUTION, UNRELIABLE, Concern, Evidence, episodes_touched
from ris_lightning.episodes import labels_of
from ris_lightning.models.behavior.counts import CountFit
from ris_lightning.models.variables import Variable

# The chance that a target episode takes an action which the log lacks.
SOME_MISSING, MUCH_MISSING = 0.01, 0.25
RARE_COUNT = 10
BEYOND_CHANCE, BEYOND_SEARCH = 4.0, 5.0  # standard errors: for one slice, and the worst of many
HOLE = 0.9  # the mean ratio in a slice must also be below this
MOST_CORNERED = 24
USUAL_SHARE = 0.998
REMEDY = "Let the target do as the behavior policy does there, or log those actions."


class _Slice(NamedTuple):
    score: float  # the shortfall, in standard errors
    steps: float
    shortfall: float
    where: str = ""


def _ratios(evidence: Evidence) -> Array:
    return np.exp(evidence.weighting.policy_log_ratios.clip(max=50))


def missing_share(evidence: Evidence) -> float:
    """The target's probability, at each step, on actions that the log lacks; 0 if by chance."""
    weighting, steps = evidence.weighting, evidence.episodes.steps
    shortfall = 1 - weighting.diagnostics.mean_step_ratio
    if not shortfall > 1e-9:
        return 0.0
    ratios = _ratios(evidence)
    if isinstance(weighting.fit, CountFit):  # only a target that looks further varies in a cell
        cells = weighting.fit.cells
        ratios -= (np.bincount(cells, ratios) / np.bincount(cells))[cells]
    elif weighting.collapsed:
        return 0.0
    return shortfall if shortfall > BEYOND_CHANCE * ratios.std() / math.sqrt(steps) else 0.0


def check_overlap(evidence: Evidence) -> Iterator[Concern]:
    weighting, episodes = evidence.weighting, evidence.episodes
    missing, hole = missing_share(evidence), _worst_slice(evidence)
    share = hole.shortfall / episodes.steps if hole else 0.0
    # A large log has a small standard error, which a small hole can exceed.
    enough = min(SOME_MISSING, 0.5 / math.sqrt(max(weighting.diagnostics.ess, 1)))
    where = f" The gap is clearest where {hole.where}." if hole else ""
    if (touched := episodes_touched(missing, episodes)) > SOME_MISSING:
        if isinstance(weighting.fit, CountFit):
            yield Concern(
                UNRELIABLE if touched > MUCH_MISSING else CAUTION,
                f"The counts are sparse: {missing:.1%} of the target's probability at each step is "
                f"on actions that the log lacks in that state, which touches about {touched:.0%} "
                f"of its episodes.{where} Log more, merge states, or shorten the history.",
            )
        else:
            yield Concern(
                UNRELIABLE if missing > MUCH_MISSING else CAUTION,
                f"The mean step ratio is {1 - missing:.3f}, not 1: the target takes actions that "
                f"the log lacks, or the probabilities are wrong.{where} {REMEDY}",
            )
    elif hole and episodes_touched(share, episodes) > enough:
        yield Concern(
            UNRELIABLE if share > MUCH_MISSING else CAUTION,
            f"There is a hole in the overlap where {hole.where}: in those "
            f"{hole.steps / episodes.steps:.1%} of the steps, the log lacks about "
            f"{hole.shortfall / hole.steps:.0%} of what the target would do. {REMEDY}",
        )
    elif isinstance(weighting.fit, CountFit):
        yield from _rarity(evidence, weighting.fit)
    elif weighting.fit is not None and not weighting.collapsed:
        excess = _ratios(evidence) - 1
        if excess.mean() > max(BEYOND_CHANCE * excess.std() / math.sqrt(len(excess)), enough):
            yield Concern(
                CAUTION,
                f"The mean step ratio is {1 + excess.mean():.3f}, not 1: the behavior policy "
                "agrees with the target more than the fit knows. Add what both see with --obs.",
            )


def _rarity(evidence: Evidence, fit: CountFit) -> Iterator[Concern]:
    rare = evidence.weighting.policy_log_ratios[fit.rare_steps(RARE_COUNT)]
    share = min(float(np.exp(rare).sum()) / evidence.episodes.steps, 1)
    if episodes_touched(share, evidence.episodes) > MUCH_MISSING:
        yield Concern(
            CAUTION,
            f"The counts are sparse: {share:.1%} of the target's probability at each step is on "
            f"actions logged under {RARE_COUNT} times in that state. Log more, or merge states.",
        )


def _worst_slice(evidence: Evidence) -> _Slice | None:
    """Among every state, every range of one variable, and every corner of two."""
    counted = isinstance(evidence.weighting.fit, CountFit)
    if evidence.weighting.diagnostics.ess == 0 or (counted and not missing_share(evidence)):
        return None
    known, episodes = evidence.setting.variables, evidence.episodes
    variables = [*known.observed, *(v for v in known.past if v.name == "step")]
    shortfalls = 1 - _ratios(evidence)
    squares, rows = shortfalls * shortfalls, known.units.summary_rows
    stride = episodes.steps / len(squares[rows])
    # The few steps at the rim of a hole have enormous ratios, which must not hide it.
    usual = float(squares[rows].clip(max=np.quantile(squares[rows], USUAL_SHARE)).mean())
    slices = [_worst_range(variable, shortfalls, squares, usual) for variable in variables]
    ranked = [variables[at] for at in np.argsort([-found.score for found in slices])]
    sampled = [v.at(rows) for v in ranked[:MOST_CORNERED]]
    if episodes.states is not None:
        steps, shortfall, own = (
            np.bincount(episodes.states, w) for w in (None, shortfalls, squares)
        )
        scores = _scores(steps, shortfall, own, usual) * (steps < episodes.steps)
        at = int(scores.argmax())
        where = f"{known.named('state')}={labels_of(episodes.states, episodes.state_labels)[at]}"
        slices.append(_Slice(scores[at], steps[at], shortfall[at], where))
    if len(sampled := sampled + known.sampled_states(rows)) > 1:
        corner = _worst_corner(sampled, shortfalls[rows], usual)
        # The simpler account is preferred.
        slices.append(
            _Slice(corner.score - 1, stride * corner.steps, stride * corner.shortfall, corner.where)
        )
    found = max(slices, default=None)
    return found if found and found.score > BEYOND_SEARCH else None


def _scores(steps: Array, shortfall: Array, squares: Array, usual: float) -> Array:
    """The variance is the slice's own or the whole log's, whichever is larger."""
    deviation = np.sqrt(np.maximum(np.maximum(squares, usual * steps), 1e-12))
    return np.where(shortfall > (1 - HOLE) * steps, shortfall / deviation, 0)


def _worst_range(variable: Variable, shortfalls: Array, squares: Array, usual: float) -> _Slice:
    totals = np.pad(variable.sums(None, shortfalls, squares).cumsum(axis=1), ((0, 0), (1, 0)))
    first, after = np.triu_indices(totals.shape[1], 1)
    steps, shortfall, own = totals[:, after] - totals[:, first]
    scores = _scores(steps, shortfall, own, usual) * (steps < len(shortfalls))
    at = int(scores.argmax())
    return _Slice(scores[at], steps[at], shortfall[at], variable.between(first[at], after[at] - 1))


def _worst_corner(variables: list[Variable], shortfalls: Array, usual: float) -> _Slice:
    sides, names = [], []
    for variable in variables:
        last, bins = len(variable.edges), variable.bins
        for edge in {last // 4, last // 2, 3 * last // 4}:
            sides += [bins <= edge, bins > edge]
            names += [(variable, 0, edge), (variable, edge + 1, last)]
    inside, kept = np.array(sides, dtype=np.float32), shortfalls.clip(min=-1e6)
    steps, shortfall, own = (
        (inside * weights.astype(np.float32)) @ inside.T for weights in (np.ones(1), kept, kept**2)
    )
    scores = _scores(steps, shortfall, own, usual)
    at = np.unravel_index(scores.argmax(), scores.shape)
    where = " and ".join(dict.fromkeys(v.between(*bins) for v, *bins in (names[i] for i in at)))
    return _Slice(scores[at], steps[at], shortfall[at], where)
