"""The parts behind batches, each against the library or the code that it stands in for."""

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import cho_solve
from scipy.optimize import approx_fprime
from scipy.stats import chisquare, lognorm

from large_logs import SIZES, batched, error_of, offers
from ris_lightning.case_weights import CaseWeights
from ris_lightning.estimators.diagnostics import diagnose
from ris_lightning.evaluation.batches.influences import Influences
from ris_lightning.evaluation.batches.weight_tallies import WeightTally
from ris_lightning.keys import Draw, parts_of
from ris_lightning.models.refits.likelihoods import MovedLogits, MovedNormal
from ris_lightning.models.refits.newton import NewtonRefit, _factored


@given(st.integers(0, 1000), st.integers(1, 5))
def test_tallies_of_any_batches_give_the_whole_logs_diagnostics(seed, count):
    rng = np.random.default_rng(seed)
    logs = np.where(rng.random(600) < rng.random() / 2, -np.inf, rng.normal(0, 2, 600))
    cases = CaseWeights(600, sampling=rng.lognormal(size=600))
    parts = np.split(np.arange(600), np.sort(rng.integers(600, size=count)))
    first, *rest = (WeightTally.of(logs[own], cases.at(own), 600) for own in parts)
    found = sum(rest, first).weights(600, cases.total, 1.0).diagnostics
    expected = diagnose(np.arange(601), logs, cases)
    for name in ("ess", "pareto_k", "log_mean_weight"):
        assert getattr(found, name) == pytest.approx(getattr(expected, name))


@pytest.mark.parametrize("kind", ["logits", "normal", "floored"])
def test_scores_are_the_likelihoods_slopes_and_the_information_is_their_covariance(kind):
    rng = np.random.default_rng(0)
    rows = 50_000
    columns = np.vstack([np.ones(rows), rng.normal(size=rows)])
    if kind == "logits":
        logits = rng.normal(size=(rows, 3))
        taken = (logits + rng.gumbel(size=logits.shape)).argmax(axis=1)
        likelihood = MovedLogits(logits, taken, rng.normal(size=(rows, 3, 1)))
    else:
        normals = rng.normal(size=(rows, 2))
        floor = np.full(rows, -9.0) if kind == "floored" else None
        likelihood = MovedNormal(normals, -np.square(normals).sum(axis=1) / 2, floor)
    size = 2 * likelihood.outputs + likelihood.directions

    def scores(parameters):
        point = likelihood.at(parameters, columns)
        return np.vstack([(point.residuals[:, None] * columns).reshape(-1, rows), point.along])

    moved = rng.normal(0, 0.2, size)
    slopes = approx_fprime(moved, lambda own: likelihood.at(own, columns).log_prob.mean(), 1e-7)
    assert scores(moved).mean(axis=1) == pytest.approx(slopes, abs=1e-5)
    information = likelihood.information(
        np.zeros(size), columns, np.full(rows, 1 / rows), slice(None)
    )
    assert np.cov(scores(np.zeros(size))) == pytest.approx(information, abs=0.15)


def test_an_information_that_rounding_left_indefinite_still_gives_newtons_step():
    information = np.array([[1, 1 + 1e-5, 0], [1 + 1e-5, 1, 0], [0, 0, 4]])
    step = cho_solve(_factored(information), np.array([2.0, 2.0, 4.0]))
    assert step == pytest.approx([1, 1, 1], 1e-3)


def test_an_estimator_that_overflows_spoils_no_others_influences():
    rng = np.random.default_rng(0)
    values = np.array([np.ones(50), rng.normal(size=50), np.r_[np.inf, np.zeros(49)]])
    with np.errstate(invalid="ignore"):
        gram = values @ values.T
    influences = Influences(dict(zip((None, "fair", "wild"), values, strict=True)), gram)
    found = influences.on_the_means(are_clusters=False)["fair"]
    assert found == pytest.approx((values[1] - values[1].mean()) / 50)


def test_draws_from_keys_are_even_and_independent():
    keys = np.arange(0, 700_000, 7)
    pairs = 10 * parts_of(keys, 10, Draw.BLOCK) + parts_of(keys, 10, Draw.SAMPLE)
    assert chisquare(np.bincount(pairs)).pvalue > 1e-3
    assert (parts_of(keys, 10, Draw.SAMPLE, seed=1) != pairs % 10).mean() > 0.85


@pytest.mark.parametrize("fit", [None, "linear"])
def test_sampling_weights_are_no_evidence_for_further_terms(fit, monkeypatch):
    refits = []
    updated = NewtonRefit.updated

    def recorded(refit, tally, episodes):
        refits.append(updated(refit, tally, episodes))
        return refits[-1]

    monkeypatch.setattr(NewtonRefit, "updated", recorded)
    table = offers().with_columns(w=np.random.default_rng(1).lognormal(size=40_000))
    columns = {"one_step": True, "weight": "w", "target_action": "plan"}
    batched(table.lazy(), columns, fit=fit, q_fit="none")
    assert refits[-1].further is None and refits[-1].novelty < 5


def test_a_few_doses_that_the_samples_logarithm_cannot_take_are_evaluated():
    rng = np.random.default_rng(0)
    x = rng.normal(size=40_000)
    dose = rng.lognormal(0.3 * x, 0.5)
    dose[[11_111, 22_222]] = 0, -1
    target = lognorm(0.4, scale=np.exp(0.3 * x))
    table = {"obs_x": x, "action": dose, "reward": rng.normal(dose)}
    table["target_prob"] = target.pdf(dose) + 0.01 * (dose <= 0)
    sizes = SIZES._replace(sample=1000)
    report = batched(pl.LazyFrame(table), {"one_step": True}, sizes=sizes, q_fit="none")
    assert "shape: logarithm" in report.method["terms"]
    found = report.recommended
    assert abs(found.value - target.mean().mean()) < 3 * error_of(found) < 0.05
