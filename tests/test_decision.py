"""The lift, the decision, and what the weights say beyond the mean."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ris_lightning import evaluate
from ris_lightning.case_weights import CaseWeights
from ris_lightning.envs.tasks import make_task
from ris_lightning.episodes import offsets_of
from ris_lightning.estimators.distribution import return_distribution
from ris_lightning.estimators.sensitivity import Sensitivity
from studies.rivals import one_step


@pytest.fixture(scope="module")
def domain():
    return one_step()


def test_a_paired_lift_decides_what_the_estimates_own_interval_cannot(domain):
    log = domain.log(0)
    log = replace(log, rewards=log.rewards + 10 * log.observations[:, 0])
    report = evaluate(log, domain.targets["A"])
    assert report.recommended.low < report.logged_return and report.decision == "better"
    assert report.lift.value == pytest.approx(report.recommended.value - report.logged_return)
    assert str(report).startswith("The target is better than the logged policy")


def test_a_worse_target_can_have_a_trusted_estimate(domain):
    log = domain.log(0)
    report = evaluate(replace(log, rewards=-log.rewards), domain.targets["A"])
    assert (report.decision, report.verdict) == ("worse", "ok")


@pytest.mark.slow
def test_the_episodes_named_for_an_unclear_lift_would_settle_it(domain):
    log = domain.log(0).select(slice(150))
    plain = {"fit": "linear", "q_fit": "none"}  # so that nothing can learn the copies by heart
    report = evaluate(log, domain.targets["C"], **plain)
    assert report.decision == "unclear" and "episodes would settle" in " ".join(str(report).split())
    copies = log.select(np.tile(np.arange(150), -(-report.episodes_needed // 150)))
    assert evaluate(copies, domain.targets["C"], **plain).lift.low > 0


def test_an_unreliable_estimate_decides_nothing():
    log = make_task("singlepath").collect(8, 0)
    report = evaluate(replace(log, rewards=1.0 * log.actions))
    assert (report.verdict, report.decision, report.episodes_needed) == (
        "unreliable",
        "unclear",
        None,
    )
    assert report.sensitivity["gamma"] is None and report.returns["cvar"] == {}


@pytest.mark.slow
def test_rounding_is_no_lift():
    log = make_task("lds").collect(50, 0)
    log = replace(log, observations=None, target_logp=log.behavior_logp)
    assert evaluate(log, fit="linear").decision == "unclear"


def test_quitting_smoking_has_the_published_standard_error(ris, shared):
    flags = "--target-prob if_all_quit --target-prob if_none_quit --fit linear --json"
    found = ris("compare", shared / "data/nhefs.csv", *flags.split()).json()
    (gap,) = found["differences"]
    wis = [report["estimates"]["ris"]["wis"]["value"] for report in found["targets"].values()]
    assert round(wis[0] - wis[1], 2) == round(gap["value"], 2) == 3.44
    assert (gap["high"] - gap["low"]) / 3.92 == pytest.approx(0.5, abs=0.04)


@given(st.lists(st.integers(1, 2), min_size=1, max_size=5), st.floats(1, 5), st.integers(0, 99))
def test_sensitivity_bounds_match_brute_force(lengths, gamma, seed):
    rng, offsets = np.random.default_rng(seed), offsets_of(lengths)
    fitted, target = rng.uniform(0.1, 0.9, (2, offsets[-1]))
    returns, means = rng.normal(size=len(lengths)), []
    for tilts in product((1 / gamma, gamma), repeat=offsets[-1]):
        odds = fitted / (1 - fitted) * tilts
        weights = np.multiply.reduceat(target * (1 + odds) / odds, offsets[:-1])
        means.append(np.average(returns, weights=weights))
    log_weights = np.add.reduceat(np.log(target / fitted), offsets[:-1])
    found = Sensitivity(offsets, log_weights, fitted, returns).bounds(gamma)
    assert found == pytest.approx((min(means), max(means)))


def test_gamma_is_where_the_curve_reaches_zero_and_the_feature_is_the_one_that_steered(domain):
    found = evaluate(domain.log(0), domain.targets["A"]).sensitivity
    middle = found["curve"][len(found["curve"]) // 2]
    assert (middle["gamma"], middle["low"]) == pytest.approx((found["gamma"], 0), abs=1e-3)
    assert found["feature"] == "obs_0" and 1.3 < found["feature_gamma"] < 2


def test_quantiles_and_tail_means_are_the_targets():
    # Weighting N(0, 1) by exp(x / 2) gives N(0.5, 1).
    returns = np.sort(np.random.default_rng(0).normal(size=200_000))
    found = return_distribution(returns, returns / 2, CaseWeights(len(returns)))
    assert found["quantiles"]["0.1"] == pytest.approx(0.5 - 1.2816, abs=0.01)
    assert found["cvar"]["0.1"] == pytest.approx(0.5 - 1.755, abs=0.01)
    few = return_distribution(np.arange(30.0), np.zeros(30), CaseWeights(30))
    assert list(few["cvar"]) == ["0.25"]
