"""One evaluation of the sample, reduced to the little that the passes and the report need."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ris_lightning.arrays import Array
from ris_lightning.checks.base import Findings
from ris_lightning.checks.copying import may_copy
from ris_lightning.checks.slices import Slice
from ris_lightning.episodes import countable, is_sequential
from ris_lightning.estimators.sensitivity import Sensitivity
from ris_lightning.evaluation.action_shares import are_exact
from ris_lightning.evaluation.batches.values import FoldedQ
from ris_lightning.evaluation.choice import MODEL, eligible_estimators
from ris_lightning.evaluation.sensitivity import bound_of
from ris_lightning.evaluation.stages import Assessment
from ris_lightning.evaluation.summary import report_of
from ris_lightning.evaluation.value_checking import usable_estimates
from ris_lightning.evaluation.weighting import lacks_the_zero_dose
from ris_lightning.reporting.report import Report


class Method(NamedTuple):
    """What the sample decided, as far as a worker must know it."""

    q_fit: str
    fitted_q: FoldedQ | None
    copies: str | None  # where the target copies the logged action, in words
    lacks_the_zero_dose: bool
    has_model: bool  # of counts
    lead: str  # the estimator whose influences may reveal a cluster


@dataclass(frozen=True, eq=False)
class Pilot:
    method: Method
    report: Report
    findings: dict[str, Findings]  # by weights, and for any MODEL
    eligible: dict[str, list[str]]  # by weights
    widenings: dict[str, float]
    error: float  # the standard one, of its recommended estimate
    holes: dict[str, Slice | None]
    bounds: dict[str, Sensitivity | None]
    parameters: int  # of the behavior fit
    absorbs_clusters: bool
    may_copy: bool  # whether the target is ever sure of the logged action
    suits_dynamics: bool  # whether it has sequences of numeric states
    has_exact_shares: bool  # whether the target's shares of the actions need no weights

    @classmethod
    def of(cls, found: Assessment, keys: Array) -> "Pilot":
        """`keys` are those of the sample's episodes."""
        by_name = {each.evidence.weighting.name: each for each in found.candidates}
        weightings = {name: each.evidence.weighting for name, each in by_name.items()}
        ris = weightings["ris"]
        assert ris.fit is not None
        findings = {name: each.findings for name, each in by_name.items()}
        results = found.results
        if results.modelled is not None:
            findings[MODEL] = results.modelled.findings
        (values,) = findings["ris"]["values"]
        lead = results.by_weights["ris"].estimate
        log = found.weighted.evidence.log
        return cls(
            method=_method(found, keys),
            report=report_of(found),
            findings=findings,
            eligible={
                name: eligible_estimators(usable_estimates(results.estimates[name], values), own)
                for name, own in weightings.items()
            },
            widenings={name: results.estimates[name]["wis"].widening for name in weightings},
            error=float(np.nan_to_num(results.sampling.standard_error(lead), posinf=0)),
            holes={name: own.overlap.hole() for name, own in weightings.items()},
            bounds={name: bound_of(each) for name, each in by_name.items()},
            parameters=ris.fit.parameters(),
            absorbs_clusters=ris.absorbs_clusters,
            may_copy=may_copy(log.target),
            suits_dynamics=is_sequential(log.episodes) and not countable(log.episodes),
            has_exact_shares=are_exact(log),
        )


class PilotedTarget(NamedTuple):
    pilots: dict[str | None, Pilot]  # by metric; None is the reward
    failed: dict[str, str]  # by metric
    owner: str  # the first target with the same behavior fit


def _method(found: Assessment, keys: Array) -> Method:
    evidence = found.candidates[0].evidence
    log = evidence.log
    copies = evidence.weighting.ratios.copies
    fitted_q = None
    if found.fitted_q is not None:
        distinct, firsts = np.unique(keys, return_index=True)
        folds = found.fitted_q.folds.argmax(axis=0)[firsts].astype(np.int8)
        fitted_q = FoldedQ(found.fitted_q.fits, distinct, folds)
    return Method(
        q_fit=found.q_fit,
        fitted_q=fitted_q,
        copies=None if copies is None else " and ".join(copies.weights),
        lacks_the_zero_dose=lacks_the_zero_dose(log),
        has_model=found.results.model is not None and is_sequential(log.episodes),
        lead=evidence.estimator,
    )
