"""Whether the doubly robust estimates may be recommended."""

from collections.abc import Mapping

from ris_lightning.checks.base import Finding, Status
from ris_lightning.checks.fit import check_logged_probabilities
from ris_lightning.checks.values import NO_GIVEN_VALUES, TOO_FEW_CLUSTERS_FOR_Q, check_given_values
from ris_lightning.estimators.importance import Outcomes
from ris_lightning.estimators.sums import DOUBLY_ROBUST_ESTIMATORS
from ris_lightning.estimators.uncertain import Uncertain
from ris_lightning.evaluation.estimation import Estimates, weighted_advantage
from ris_lightning.evaluation.weighting import Weighting
from ris_lightning.policies.scoring import ScoredLog


def check_values(
    log: ScoredLog,
    q_fit: str,
    outcomes: Outcomes,
    weightings: list[Weighting],
    estimates: Estimates,
) -> Finding:
    """The same q and v serve every weighting, so any that can disprove them does so for all.

    Our own v is the target's mean of q by construction.
    """
    ris = weightings[0]
    if q_fit not in ("columns", "baseline", "none") and ris.absorbs_clusters:
        return TOO_FEW_CLUSTERS_FOR_Q
    sampling = ris.ratios.context.sampling
    finding = NO_GIVEN_VALUES
    for each in weightings if q_fit == "columns" else ():
        if finding.status is not Status.FAILED and _can_test_values(each, ris, log):
            error = sampling.standard_error(estimates[each.name]["wdr"])
            finding = check_given_values(weighted_advantage(outcomes, each), error, sampling)
    return finding


def _can_test_values(weighting: Weighting, ris: Weighting, log: ScoredLog) -> bool:
    """Under poor weights, right values would seem wrong."""
    if weighting.trained or weighting.judged.collapsed or weighting.overlap.lacks_actions:
        return False
    selection = None if ris.behavior is None else ris.behavior.selection
    units = ris.ratios.context.units
    fit = check_logged_probabilities(log.episodes.behavior_logp, selection, units, weighting.name)
    return fit.status is not Status.FAILED


def usable_estimates(found: Mapping[str, Uncertain], values: Finding) -> Mapping[str, Uncertain]:
    if values.status is not Status.FAILED:
        return found
    return {name: each for name, each in found.items() if name not in DOUBLY_ROBUST_ESTIMATORS}
