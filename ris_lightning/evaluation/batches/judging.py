"""The checks of a log in batches. Those that need more than sums are taken from its sample."""

import math
from collections import defaultdict
from collections.abc import Iterator
from functools import cached_property

from ris_lightning.checks import models
from ris_lightning.checks.base import CAUTION, UNRELIABLE, Finding, Findings, Status, failed, passed
from ris_lightning.checks.clusters import check_clusters
from ris_lightning.checks.columns import causes_of_losses, check_confounders
from ris_lightning.checks.copying import check_copying
from ris_lightning.checks.estimate import check_events, check_range, floored_error
from ris_lightning.checks.fit import check_gain, check_shift
from ris_lightning.checks.overlap import check_overlap
from ris_lightning.checks.sample import check_sample
from ris_lightning.checks.weights import check_effective_episodes, check_mean_weight, check_tail
from ris_lightning.estimators.uncertain import Uncertain
from ris_lightning.evaluation.batches.census import Doubts
from ris_lightning.evaluation.batches.confounders import ACTION, LOSS
from ris_lightning.evaluation.batches.overlap import PooledOverlap
from ris_lightning.evaluation.batches.pooling import Pooled
from ris_lightning.evaluation.choice import MODEL, Judged, best_among, best_weights
from ris_lightning.evaluation.results import Inheritance, Results
from ris_lightning.models.behavior.selection.hints import Gain
from ris_lightning.models.refits.counts import CountRefit
from ris_lightning.models.values.base import Modelled
from ris_lightning.thresholds import SAME_PROBABILITY

ON_THE_SAMPLE = "In the sample: "


class Judge:
    """For one question, it does what `assess` does once it has the estimates."""

    def __init__(
        self, pooled: Pooled, known_doubts: Doubts, inheritance: Inheritance | None = None
    ) -> None:
        """`known_doubts` are those of reading the sample. A segment has an `inheritance` from the
        whole log."""
        self.inherited = defaultdict(Findings, inheritance or {})
        self.pooled = pooled
        self.known_doubts = known_doubts
        self.sample_checks: set[str] = set()

    @cached_property
    def results(self) -> Results:
        pooled = self.pooled
        by_weights = {name: self._of_weights(name) for name in pooled.estimates}
        weighted = best_weights(list(by_weights.values()), lambda: self._gain_over("behavior"))
        return Results(
            settings=pooled.recipe.settings,
            sampling=pooled.sampling,
            episodes=pooled.census.episodes,
            estimates=pooled.estimates,
            by_weights=by_weights,
            weighted=weighted,
            collapsed=self._overlaps[weighted.source].weights.collapsed,
            model=pooled.model,
            modelled=None if pooled.model is None else self._of_the_model(pooled.model),
            direct=pooled.direct,
            logged=pooled.logged,
            may_be_the_logger=self._target_may_be_the_logger,
        )

    @cached_property
    def _overlaps(self) -> dict[str, PooledOverlap]:
        return {name: self._overlap(name) for name in self.pooled.estimates}

    def _overlap(self, name: str) -> PooledOverlap:
        pooled = self.pooled
        census = pooled.census
        first = pooled.recipe.behavior[0]
        tally = pooled.tally.diagnoses[name].overlap
        hole = pooled.pilot.holes[name] if pooled.question.segment is None else None
        if hole is not None:
            scale = census.steps / pooled.pilot.report.steps
            hole = hole._replace(steps=scale * hole.steps, shortfall=scale * hole.shortfall)
        return PooledOverlap(
            tally=tally,
            weights=pooled.weights(name, "judged"),
            variables=pooled.recipe.sliced,
            cells=first.cells if name == "ris" and isinstance(first, CountRefit) else None,
            episodes=census.weight,
            judged_steps=pooled.recipe.judged_steps,
            shortfall=tally.shortfall - pooled.corrections(name)[-1],
            variance=pooled.variance((name, "shortfall")) * census.weight**2,
            design_effect=pooled.design_effect((name, "shortfall")),
            sample_hole=hole,
        )

    def _gain_over(self, policy: str) -> Gain:
        pooled = self.pooled
        # Uneven sampling weights leave less evidence than the rows suggest.
        design_effect = pooled.census.squared_weight / pooled.census.weight
        parameters = sum(refit.parameters for refit in pooled.recipe.behavior)
        return Gain(pooled.tally.gains[policy].evidence / design_effect, parameters)

    def _target_may_be_the_logger(self) -> bool:
        distance = self.pooled.tally.distance
        if "behavior" in self.pooled.tally.gains:
            return max(-distance.least, distance.most) <= SAME_PROBABILITY
        if self._overlaps["ris"].holds_the_target:
            return False
        return self._gain_over("target").is_by_chance

    def _of_weights(self, name: str) -> Judged:
        pooled = self.pooled
        of_sample = pooled.pilot.findings[name]
        estimates = pooled.estimates[name]
        returns = pooled.returns
        estimator = best_among(pooled.pilot.eligible[name], estimates, pooled.sampling, returns)
        estimate = estimates[estimator]
        overlap = self._overlaps[name]
        # The first is `check_overlap`'s. The others need all rows at once.
        _, *overlap_in_sample = of_sample["overlap"]
        judged = overlap.weights
        error = math.sqrt(pooled.variance((name, "weight")))
        mean_weight = math.exp(min(judged.diagnostics.log_mean_weight, 700))
        found: dict[str, list[Finding]] = {
            "effective_episodes": [check_effective_episodes(judged)],
            "overlap": [check_overlap(overlap), *_marked(overlap_in_sample)],
            "tail": [check_tail(pooled.weights(name, "stakes"))],
            "mean_weight": [
                check_mean_weight(judged, lambda: error / mean_weight, overlap.lacks_actions)
            ],
            "events": [check_events(judged, pooled.tally.diagnoses[name].events.events)],
            "range": [check_range(estimate, pooled.sampling, returns)],
        }
        if "behavior" in pooled.tally.gains:
            found["logged_probabilities"] = [check_gain(self._gain_over("behavior"), 0, name)]
        if name == "ris":
            found["fit"] = [*_marked(of_sample["fit"]), *self._further_terms(estimator, estimate)]
            found["fit"] += self._levels(estimator, estimate)
            found["sample"] = [self._sample(estimator, estimate)]
        found["unused_columns"] = self._unused_columns(of_sample, name == "ris")
        findings = self._merged(of_sample, found).inheriting(self.inherited[name])
        return Judged(name, estimator, estimate, findings)

    def _of_the_model(self, model: Modelled) -> Judged:
        pooled = self.pooled
        estimate = model.estimates[model.best]
        judged = self._overlaps["ris"].weights
        found = {
            "counts": list(models.check_counts(model.diagnostics, pooled.census.episodes)),
            "events": [check_events(judged, pooled.tally.diagnoses["ris"].events.events)],
            "range": [check_range(estimate, pooled.sampling, None)],
        }
        of_sample = pooled.pilot.findings[MODEL]
        found["unused_columns"] = self._unused_columns(of_sample, is_fitted=True)
        findings = self._merged(of_sample, found).inheriting(self.inherited["ris"])
        return Judged(MODEL, model.best, estimate, findings)

    def _unused_columns(self, of_sample: Findings, is_fitted: bool) -> list[Finding]:
        """The sample's test has other forms, so what it found stands too."""
        test = self.pooled.recipe.confounder_test
        sums = self.pooled.tally.unused_columns
        found = []
        if test and is_fitted and (names := test.confounders(sums, ACTION)):
            found.append(check_confounders(names))
        if test and (names := test.confounders(sums, LOSS)):
            found.append(causes_of_losses(names))
        failures = of_sample.failures().get("unused_columns", [])
        return found or _marked(failures) or of_sample["unused_columns"]

    def _merged(self, of_sample: Findings, of_all: dict[str, list[Finding]]) -> Findings:
        """In the usual order. A part of the log may raise doubts that the sample did not."""
        pooled = self.pooled
        notes = pooled.census.doubts.by_kind
        unknown = [note for kind, note in notes.items() if kind not in self.known_doubts.by_kind]
        doubts = {
            "reading": [failed(CAUTION, f"In one batch: {note.text}") for note in unknown],
            "policies": [failed(UNRELIABLE, text) for text in pooled.tally.doubts],
        }
        for name, own in doubts.items():
            earlier = of_sample.failures().get(name, [])
            of_all[name] = list(dict.fromkeys(earlier + own)) or of_sample[name]
        of_all["copying"] = [check_copying(pooled.tally.copied, pooled.census.step_weight)]
        of_all["clusters"] = [self._clusters()]
        self.sample_checks |= {
            name
            for name, own in of_sample.items()
            if name not in of_all
            and any(finding.status is not Status.NOT_JUDGED for finding in own)
        }
        return Findings({name: _marked(own) for name, own in of_sample.items()} | of_all)

    def _clusters(self) -> Finding:
        pooled = self.pooled
        clusters = pooled.census.clusters
        suspect = pooled.recipe.grouper.suspect
        if clusters is not None and clusters.keys is None:
            return passed(
                f"The interval treats the clusters, over {clusters.most:,}, as independent."
            )
        return check_clusters(None if clusters is None else pooled.units.count, suspect)

    def _error(self, estimate: Uncertain) -> float:
        return floored_error(estimate, self.pooled.sampling)

    def _further_terms(self, estimator: str, estimate: Uncertain) -> Iterator[Finding]:
        pooled = self.pooled
        terms = [
            term
            for refit in pooled.recipe.behavior
            if refit.further
            for term in refit.further.terms
        ]
        if terms:
            shift = pooled.further_shift(estimator, estimate.value) / self._error(estimate)
            yield check_shift(terms, shift, has_grown=pooled.recipe.settings.fit is None)

    def _levels(self, estimator: str, estimate: Uncertain) -> Iterator[Finding]:
        """Only a bias that the interval has not allowed for."""
        pooled = self.pooled
        if pooled.tally.levels is None:
            return
        allowance = pooled.allowance(estimator, estimate.influence)
        for term, total in pooled.tally.levels.biases(pooled.recipe.levelled):
            if (bias := abs(total) / pooled.census.weight) > allowance:
                yield check_shift([term], bias / self._error(estimate), has_grown=True)

    def _sample(self, estimator: str, estimate: Uncertain) -> Finding:
        pooled = self.pooled
        is_settled = all(refit.is_settled for refit in pooled.recipe.refits("ris"))
        return check_sample(
            pooled.allowance(estimator, estimate.influence) / self._error(estimate), is_settled
        )


def _marked(findings: list[Finding]) -> list[Finding]:
    return [
        each if each.status is Status.NOT_JUDGED else each._replace(text=ON_THE_SAMPLE + each.text)
        for each in findings
    ]
