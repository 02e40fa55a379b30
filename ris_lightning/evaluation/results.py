"""Every estimate of one evaluation with its findings, however the log was read."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from ris_lightning.checks.base import UNRELIABLE, Findings, warnings
from ris_lightning.checks.estimate import check_agreement
from ris_lightning.estimators.sums import WHOLE_EPISODE_ESTIMATORS
from ris_lightning.estimators.uncertain import Sampling, Uncertain
from ris_lightning.evaluation.answer import Answer, shown
from ris_lightning.evaluation.choice import MODEL, Judged, with_model
from ris_lightning.evaluation.decision import UNCLEAR, decide, episodes_needed, relative_lift
from ris_lightning.evaluation.estimation import Estimates
from ris_lightning.evaluation.settings import Settings
from ris_lightning.models.values.base import Modelled
from ris_lightning.reporting.report import Estimate, Recommendation
from ris_lightning.thresholds import MIN_SAMPLE

# A segment may be too small to show these faults, but it has them if the whole log does.
OF_THE_WHOLE_LOG = (
    "policies",
    "reading",
    "leakage",
    "logged_probabilities",
    "unused_columns",
    "values",
    "clusters",
)
Inheritance = dict[str, Findings]  # those faults, by weights. A model has the faults of `ris`


@dataclass(frozen=True, eq=False, kw_only=True)
class Results:
    settings: Settings
    sampling: Sampling
    episodes: int
    estimates: Estimates
    by_weights: dict[str, Judged]  # the best estimate under each
    weighted: Judged  # the best of those
    collapsed: bool  # whether its weights have
    model: Modelled | None
    modelled: Judged | None  # the model's best estimate
    direct: float | None  # `dm`, if the Q function says anything of the target
    logged: Uncertain  # the logged policy's value
    may_be_the_logger: Callable[[], bool]  # whether the log cannot tell the target from it

    @cached_property
    def best(self) -> Judged:
        if self.model is None or self.modelled is None:
            return self.weighted
        kind = self.model.kind
        return with_model(self.weighted, self.modelled, kind, self.collapsed, self.sampling)

    @property
    def trusts_weights(self) -> bool:
        return self.weighted.findings.verdict != UNRELIABLE

    @property
    def inheritance(self) -> Inheritance:
        return {
            name: each.findings.among(OF_THE_WHOLE_LOG).failures()
            for name, each in self.by_weights.items()
        }

    @cached_property
    def recommended(self) -> Recommendation:
        best = self.best
        has_no_estimate = best.source != MODEL and self.collapsed
        if has_no_estimate and self.direct is not None and self.episodes >= MIN_SAMPLE:
            # A rough guess, under the weights' own verdict.
            return Recommendation(MODEL, "dm", **vars(Estimate(self.direct)))
        return Recommendation(best.source, best.estimator, **vars(self._shown(best.estimate)))

    @cached_property
    def answer(self) -> Answer:
        recommended = self.recommended
        return Answer(
            recommended=Estimate(recommended.value, recommended.low, recommended.high),
            estimate=self.best.estimate,
            logged=self.logged,
            sampling=self.sampling,
            findings=self.best.findings,
            may_be_the_logger=self.may_be_the_logger,
        )

    def report_fields(self) -> dict[str, Any]:
        """Those that follow from the results alone."""
        answer = self.answer
        verdict = answer.findings.verdict
        lift = answer.lift()
        decision = decide(lift, verdict, self.settings.minimize)
        more_would_help = (
            decision == UNCLEAR and verdict != UNRELIABLE and self.best.estimator != "dynamics"
        )
        return {
            "episodes": self.episodes,
            "recommended": self.recommended,
            "lift": lift,
            "relative_lift": relative_lift(lift, answer.estimate, self.logged, self.sampling),
            "decision": decision,
            "episodes_needed": episodes_needed(lift, self.episodes) if more_would_help else None,
            "verdict": verdict,
            "checks": answer.findings.listed(),
            "estimates": self._shown_estimates(),
            "verdicts": {name: own.findings.verdict for name, own in self.by_weights.items()},
            "model": self._model_summary(),
        }

    def warnings(self, of_whole_episodes: Findings | None, direct_error: float | None) -> list[str]:
        """For the verdict, and then for the estimates that are shown but not recommended.

        of_whole_episodes  the checks of their weights, if the verdict judged only the first steps'
        direct_error       the standard error to allow `dm`, or None to leave it unjudged
        """
        others = {
            f"the {name} weights": own.findings
            for name, own in self.by_weights.items()
            if name in ("ris", "ois")
        }
        if of_whole_episodes is not None:
            others["whole-episode weights"] = (
                of_whole_episodes.failures() or self._agreement_of_whole_episodes()
            )
        if self.modelled is not None and (found := self.modelled.findings).verdict == UNRELIABLE:
            others["the model"] = found.among(name for name in found if name != "model_alone")
        best = self.best
        is_sound = best.findings.verdict != UNRELIABLE
        if is_sound and self.direct is not None and direct_error is not None:
            finding = check_agreement(self.direct, direct_error, best.estimate, self.sampling)
            others["the Q function alone"] = Findings.of({"agreement": finding})
        return warnings(best.findings, others)

    def _agreement_of_whole_episodes(self) -> Findings:
        sampling = self.sampling
        findings = {}
        for name in WHOLE_EPISODE_ESTIMATORS:
            estimate = self.estimates[self.weighted.source][name]
            error = sampling.standard_error(estimate)
            findings[name] = check_agreement(estimate.value, error, self.best.estimate, sampling)
        return Findings.of(findings)

    def _shown(self, estimate: Uncertain) -> Estimate:
        return shown(estimate, self.sampling, self.settings.has_intervals)

    def _all_shown(self, estimates: Mapping[str, Uncertain]) -> dict[str, Estimate]:
        return {name: self._shown(each) for name, each in estimates.items()}

    def _shown_estimates(self) -> dict[str, dict[str, Estimate]]:
        found = {weights: self._all_shown(own) for weights, own in self.estimates.items()}
        by_model = {}
        if self.direct is not None:
            by_model["dm"] = Estimate(self.direct)  # resampling cannot show a Q function's error
        if self.model is not None:
            by_model |= self._all_shown(self.model.estimates)
        if self.best.source == MODEL:
            by_model[self.best.estimator] = self._shown(self.best.estimate)
        if by_model:
            found[MODEL] = by_model
        return found

    def _model_summary(self) -> dict[str, Any] | None:
        if self.model is None or self.modelled is None:
            return None
        verdict = self.modelled.findings.verdict
        return {"kind": self.model.kind, "verdict": verdict, **self.model.diagnostics}
