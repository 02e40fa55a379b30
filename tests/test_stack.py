"""The stacked Q function: its learners, its mix, its v, and a user's own regressor."""

import pickle
from dataclasses import replace

import cloudpickle
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit
from sklearn.dummy import DummyRegressor
from sklearn.ensemble import HistGradientBoostingRegressor, RandomForestRegressor
from sklearn.linear_model import (
    BayesianRidge,
    LinearRegression,
    LogisticRegression,
    PoissonRegressor,
)
from sklearn.neighbors import KNeighborsRegressor

from ris_lightning import Episodes, compare, evaluate, read_log
from ris_lightning.case_weights import CaseWeights
from ris_lightning.models.base import predicted_by_fold
from ris_lightning.models.normal_scores import Grid
from ris_lightning.models.values.base import TargetedEpisodes
from ris_lightning.models.values.stack import learners
from ris_lightning.models.values.stack.cases import Cases
from ris_lightning.models.values.stack.forest import Forest
from ris_lightning.models.values.stack.mixing import Mix
from ris_lightning.models.values.stack.options import options_of
from ris_lightning.models.values.stack.screening import has_steps_or_corners
from ris_lightning.models.values.stack.shrinkage import block_ridge
from ris_lightning.models.values.stack.trees import BOOSTING
from ris_lightning.models.values.stack.values import StackedQ
from ris_lightning.models.variables import Variables
from ris_lightning.origin import Distribution
from ris_lightning.scores import Choices, Normals, choices
from ris_lightning.units import Units
from support import assert_same_numbers, one_step


def always(log, action=1):
    table = np.eye(2)[[action]]
    log_prob = np.where(log.actions == action, 0, -np.inf)
    return Choices(log_prob=log_prob, table=table, labels=("0", "1"), row_of=0 * log.actions)


def stacked(log, units=None, regressor=None, gamma=1.0):
    return StackedQ(Variables(log, units or Units.of(log)), log.actions, gamma, regressor)


def values_of(log, target, **keywords):
    model = stacked(log, **keywords)
    return model.values(options_of(log, target, model.units))


def confounded(risk_of, seed=0, size=3000):
    """Treating adds 1, and the risk moves both the logger and the reward."""
    rng = np.random.default_rng(seed)
    x, risk = risk_of(rng.normal(size=(size, 8)), rng)
    risk = (risk - risk.mean()) / risk.std()
    actions = 1 * (rng.random(size) < expit(0.8 * risk.clip(-2, 2)))
    return one_step(x, actions, risk + actions + 0.5 * rng.normal(size=size)), risk


def shops(z, rng):
    shop = rng.integers(200, size=len(z))
    return np.c_[z, shop], rng.normal(size=200)[shop]


RISKS = {
    "a line": lambda z, rng: (z, z.sum(axis=1)),
    "logarithms": lambda z, rng: (np.exp(z), z.sum(axis=1)),
    "three factors": lambda z, rng: (z, z[:, 1] * z[:, 4] * z[:, 6]),
    "a box": lambda z, rng: (z, 1.0 * (z[:, :3] > -0.4).all(axis=1)),
    "shops as numbers": shops,
}


@pytest.mark.parametrize("risk", RISKS)
def test_each_shape_of_reward_is_learnt_and_its_confounding_removed(risk):
    log, truth = confounded(RISKS[risk])
    assert np.mean((values_of(log, always(log))[:, 1] - truth - 1) ** 2) < 0.12
    report = evaluate(log, np.ones(len(log), int))
    assert report.method["q_fit"] == "stack" and report.verdict == "ok"
    assert report.recommended.value == pytest.approx(1, abs=0.06)


def test_a_target_that_is_only_a_column_gets_a_baseline_of_the_state():
    log, _ = confounded(RISKS["three factors"])
    report = evaluate(replace(log, target_logp=always(log).log_prob))
    assert report.method["q_fit"] == "stacked baseline" and "model" not in report.estimates
    assert report.recommended.value == pytest.approx(1, abs=0.08)
    assert report.estimates["ris"]["wis"].value > 1.2


@pytest.mark.parametrize("unit", [1e-60, 1e60])
def test_values_follow_the_unit_of_the_rewards(unit):
    log, _ = confounded(RISKS["three factors"], size=400)
    found = values_of(replace(log, rewards=unit * log.rewards), always(log))
    assert found / unit == pytest.approx(values_of(log, always(log)), abs=1e-3)


def test_no_learner_sees_the_rewards_of_its_own_fold():
    log, _ = confounded(RISKS["a box"], size=800)
    inside = Units.of(log).folds()[3]
    before = stacked(log).rewards.out_of_fold
    after = stacked(replace(log, rewards=log.rewards + 0.3 * inside)).rewards.out_of_fold
    assert before.shape[1] > 1 and np.array_equal(before[inside], after[inside])
    assert np.abs(before - after)[~inside].mean() > 0.05


def test_a_fold_s_mix_does_not_see_its_rewards():
    log, _ = confounded(RISKS["a box"], size=800)
    model = stacked(log)
    options = options_of(log, always(log), model.units)
    before = [stack.mix.intercept for stack in model.rewards.stacks(options)]
    model.rewards.split.cases.outcomes[model.rewards.split.folds == 2] += 5
    after = [stack.mix.intercept for stack in model.rewards.stacks(options)]
    assert list(np.isclose(before, after)) == [False, False, True, False, False]


@pytest.mark.parametrize("steps", [1, 2])
def test_a_regressor_that_memorises_never_sees_a_step_or_its_cluster(steps):
    rng = np.random.default_rng(0)
    cluster = np.arange(1200) // 4
    log = one_step(rng.normal(size=(300, 2))[cluster], 0 * cluster, rng.normal(size=300)[cluster])
    log = replace(log, offsets=np.arange(0, 1201, steps))
    units = Units(log.offsets, cluster[::steps])
    q = values_of(log, always(log, 0), units=units, regressor=KNeighborsRegressor(1))[:, 0]
    first = log.times == 0  # a later step rightly sees the last reward
    assert abs(np.corrcoef(q[first], log.rewards[first])[0, 1]) < 0.2


def test_a_large_log_has_two_folds_of_a_sample_and_drops_what_earns_nothing(monkeypatch):
    monkeypatch.setattr(learners, "MOST_STEPS", 10_000)
    log, risk = confounded(RISKS["a line"], size=30_000)
    model = stacked(log)
    assert [len(fits) for fits in model.rewards.fits] == [1, 1]
    assert len(model.rewards.split.rows) == 10_000
    v = model.values(options_of(log, always(log), model.units))[:, 1]
    assert np.mean((v - risk - 1) ** 2) < 0.005


def test_the_targets_probability_is_an_input():
    rng = np.random.default_rng(0)
    right, actions = rng.integers(2, size=(2, 1000))
    log = one_step(rng.normal(size=(1000, 2)), actions, 1.0 * (actions == right))
    found = evaluate(log, 0.8 * np.eye(2)[right] + 0.1).estimates["model"]["dm"]
    assert found.value == pytest.approx(0.9, abs=0.01)


def test_the_ridge_is_the_bayesian_one():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(200, 40))
    y = x @ rng.normal(0, 0.2, 40) + rng.normal(size=200)
    found = block_ridge((x.T @ x)[None], (y @ x)[None], y @ y, 200, np.zeros(40, int))[0]
    assert found == pytest.approx(BayesianRidge(fit_intercept=False).fit(x, y).coef_, abs=1e-3)


def test_the_mix_is_non_negative_and_finds_the_weights():
    rng = np.random.default_rng(0)
    predictions = rng.normal(size=(5000, 3))
    mix = Mix.of(predictions, None, 7 + predictions @ [0.7, 0.3, -0.5], CaseWeights(5000))
    assert (mix.intercept, *mix.weights) == pytest.approx((7, 0.7, 0.3, 0), abs=0.03)


@given(st.integers(1, 60), st.integers(0, 1000), st.floats(0, 0.9))
@settings(max_examples=25, deadline=None, derandomize=True)
def test_v_is_the_targets_mean_of_q(actions, seed, ruled_out):
    rng = np.random.default_rng(seed)
    table = rng.random((2, actions)) * (rng.random((2, actions)) >= ruled_out)
    table[:, -1] += 0.1
    table /= table.sum(axis=1, keepdims=True)
    row_of = np.arange(4000) % 2
    log = one_step(np.zeros((4000, 1)), 0 * row_of, np.zeros(4000))
    target = Choices(log_prob=np.zeros(4000), table=table, labels=(), row_of=row_of)
    options, q = options_of(log, target, Units.of(log, seed)), rng.normal(size=actions)
    v = options.values(q[options.actions])[:, 1]
    assert np.bincount(row_of, v) / 2000 == pytest.approx(table @ q, abs=0.03)
    assert (options.chances[options.shares > 0] > 0).all()


def standard_doses(doses):
    zeros = np.zeros(len(doses))
    log_std = np.zeros(doses.shape[1])
    return Normals(
        log_prob=zeros, mean=0 * doses, log_std=log_std, latent=doses, log_jacobian=zeros
    )


@pytest.mark.parametrize("seed", range(3))
def test_the_draws_of_several_doses_are_independent(seed):
    doses = np.zeros((20_000, 3))
    log = one_step(doses, doses, doses[:, 0])
    draws = options_of(log, standard_doses(doses), Units.of(log, seed)).actions[:, 1:]
    assert np.cov(draws.reshape(-1, 3).T) == pytest.approx(np.eye(3), abs=0.01)


def test_the_draws_of_a_counted_dose_add_little_to_the_noise_of_its_copies():
    doses = np.linspace(-2, 2, 400)
    table = {"action": doses, "reward": doses, "copies": np.full(400, 1000)}
    log = read_log(table, one_step=True, count="copies")
    options = options_of(log, standard_doses(log.actions), Units.of(log))
    v = options.values(options.actions[..., 0])[:, 1]
    assert 1000 * np.mean(v**2) < 0.05


def test_the_noise_of_the_draws_averages_out_over_batches():
    rng = np.random.default_rng(0)

    def batch(size):
        doses = rng.normal(size=(size, 1))
        log = one_step(rng.normal(size=(size, 1)), doses, doses[:, 0])
        return TargetedEpisodes(log, standard_doses(doses))

    sample = batch(500)
    model = stacked(sample.episodes)
    fit = model.cross_fitted(options_of(sample.episodes, sample.target, model.units)).fits[0]
    first, second = (fit.predict(batch(1000))[:, 1] for _ in range(2))
    assert abs(np.corrcoef(first, second)[0, 1]) < 0.1


def test_v_of_a_dose_is_the_targets_mean_of_q():
    rng = np.random.default_rng(0)
    x, doses = rng.normal(size=(2, 3000, 2))
    log = one_step(x, doses, x[:, 0] * doses[:, 0] - doses[:, 1] ** 2)
    zeros = np.zeros(3000)
    target = Normals(
        log_prob=zeros, mean=0.3 * x, log_std=np.log([0.6, 0.8]), latent=doses, log_jacobian=zeros
    )
    exact = 0.3 * x[:, 0] ** 2 - 0.09 * x[:, 1] ** 2 - 0.64
    assert values_of(log, target)[:, 1].mean() == pytest.approx(exact.mean(), abs=0.03)


@pytest.mark.parametrize("regressor", [None, LinearRegression()])
@pytest.mark.parametrize("gamma", [1.0, 0.5])
def test_backward_regression_finds_the_exact_values_of_a_linear_system(gamma, regressor):
    rng = np.random.default_rng(0)
    actions = rng.integers(2, size=(1500, 3))
    x = rng.normal(size=(1500, 1)) + actions.cumsum(axis=1) - actions
    rewards = x.ravel() + 0.1 * rng.normal(size=4500)
    log = replace(one_step(x.reshape(-1, 1), actions.ravel(), rewards), offsets=np.arange(1501) * 3)
    q, v = values_of(log, always(log), gamma=gamma, regressor=regressor)[::3].T
    exact = x[:, 0] + gamma * (x[:, 0] + 1) + gamma**2 * (x[:, 0] + 2)
    assert np.abs(v - exact).mean() < 0.06
    assert np.abs(q - exact + (1 - actions[:, 0]) * (gamma + gamma**2)).mean() < 0.06


def test_a_users_regressor_is_cloned_named_and_shared_by_all_targets():
    log, _ = confounded(RISKS["a box"], size=600)
    forest = RandomForestRegressor(5, warm_start=True, random_state=0)
    targets = {"all": np.ones(600, int), "none": np.zeros(600, int)}
    alone = evaluate(log, targets["none"], q_fit=forest)
    assert alone.method["q_fit"] == "RandomForestRegressor" and not hasattr(forest, "estimators_")
    together = compare(log, targets, q_fit=forest.fit(log.observations, -log.rewards))
    assert_same_numbers(together.targets["none"].to_dict(), alone.to_dict())
    constant = evaluate(log, targets["all"], q_fit=DummyRegressor(strategy="constant", constant=3))
    assert constant.estimates["model"]["dm"].value == pytest.approx(3)


def test_a_regressor_gets_dummies_for_states_and_actions():
    rng = np.random.default_rng(0)
    state, action = rng.integers(40, size=900), rng.integers(3, size=900)
    table = {"state": state, "action": action, "reward": np.sin(state) + (action == 1)}
    report = evaluate(read_log(table, one_step=True), np.ones(900, int), q_fit=LinearRegression())
    assert report.estimates["model"]["dm"].value == pytest.approx(1 + np.sin(state).mean())


class Blank:
    def fit(self, x, y):
        pass

    def predict(self, x):
        return np.full(len(x), np.nan)


@pytest.mark.parametrize(
    ("q_fit", "phrase"),
    [
        (Blank(), "one finite number"),
        (KNeighborsRegressor(5000), "KNeighborsRegressor cannot"),
        (LogisticRegression(), "a regressor"),
        (LinearRegression, "a regressor"),
    ],
)
def test_a_faulty_regressor_gets_one_clear_error(q_fit, phrase):
    with pytest.raises(ValueError, match=phrase):
        evaluate(confounded(RISKS["a line"], size=200)[0], np.ones(200, int), q_fit=q_fit)


@pytest.mark.parametrize("learner", learners.LEARNERS, ids=["lines", "curves", "trees"])
def test_a_learner_leaves_out_what_has_no_weight_and_values_an_unseen_action(learner):
    log, _ = confounded(RISKS["shops as numbers"], size=900)
    cases = Cases.of(Variables(log, Units.of(log)), log.rewards)
    cases = replace(cases, actions=np.c_[log.actions, np.full(900, 7)])
    kept = np.arange(900) % 3 > 0
    found = learner.fit(cases, 1.0 * kept).predict(cases)
    assert found == pytest.approx(learner.fit(cases.select(kept), np.ones(600)).predict(cases))
    assert np.corrcoef(found[:, 1], log.rewards)[0, 1] > 0.6


@pytest.mark.parametrize("regressor", [KNeighborsRegressor(), PoissonRegressor()])
def test_ordinary_regressors_suit_ragged_episodes_of_counts(regressor):
    rng = np.random.default_rng(0)
    lengths = rng.geometric(0.55, 500).clip(max=12)
    actions = rng.integers(2, size=lengths.sum())
    log = one_step(rng.normal(size=(len(actions), 2)), actions, 1.0 * rng.poisson(1 + actions))
    log = replace(log, offsets=np.r_[0, lengths.cumsum()])
    found = evaluate(log, np.tile([0.3, 0.7], (log.steps, 1)), q_fit=regressor, resamples=0)
    assert found.estimates["ris"]["wdr"].value == pytest.approx(1.7 * lengths.mean(), rel=0.1)


@pytest.mark.parametrize(
    "left, wanted",
    [
        (lambda x, actions: 0 * actions, False),
        (lambda x, actions: 0.6 * (np.abs(x[:, 0] - 0.5) < 0.3), True),
        (lambda x, actions: 0.2 * np.sign(x[:, 1] * x[:, 2]), True),
        (lambda x, actions: 0.2 * np.sign(x[:, 3]) * (2 * actions - 1), True),
    ],
)
def test_trees_are_tried_only_where_a_step_or_a_corner_is_left(left, wanted):
    rng = np.random.default_rng(0)
    found = []
    for _ in range(20):
        x, actions = rng.normal(size=(2000, 8)), rng.integers(2, size=2000)
        residuals = left(x, actions) + rng.standard_t(5, 2000) * (0.3 + np.abs(x[:, 0]) / 2)
        cases = Cases(x, np.empty((2000, 0)), residuals, actions == 2, actions[:, None])
        found.append(has_steps_or_corners(cases, residuals))
    assert np.mean(np.equal(found, wanted)) >= 0.8


@pytest.mark.parametrize("kind", [float, np.uint8])
def test_a_forest_predicts_what_scikit_learn_does(kind):
    rng = np.random.default_rng(0)
    x = (rng.random((3000, 4)) * [250, 250, 250, 4]).astype(kind)
    y = (x[:, 0] > 100) * (x[:, 1] < 50) * x[:, 3] + np.sin(x[:, 2] / 40) + rng.normal(size=3000)
    booster = HistGradientBoostingRegressor(**BOOSTING).fit(x, y)
    forest = Forest.of(booster)
    assert forest.predict(dict(enumerate(x.T))) == pytest.approx(booster.predict(x))
    each = forest.predict_each(dict(enumerate(x.T[:3])), 3, np.array([0.0, 3.0]))
    assert each[:, 1] == pytest.approx(booster.predict(np.c_[x[:, :3], np.full(3000, 3)]))


@given(st.integers(0, 1000), st.sampled_from([0, 1, 5]))
def test_interpolation_on_a_grid_is_numpys(seed, skew):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=5000)
    x = np.exp(skew * x) if skew else x.round(1)
    knots = np.unique(rng.choice(x, 48))
    heights = np.sort(rng.normal(size=len(knots)))
    found, constant = Grid([(knots, heights), (knots[:1], heights[:1])]).interpolated(np.r_[[x, x]])
    assert np.allclose(found, np.interp(x, knots, heights), atol=1e-9)
    assert (constant == heights[0]).all()


def test_a_folds_fit_predicts_for_any_episodes_what_it_did_for_its_own_and_travels_light():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(30_000, 2))
    actions = rng.integers(2, size=len(x))
    rewards = rng.normal((x[:, 0] > 0) * actions + np.roll(x[:, 1], 1))
    log = Episodes(
        offsets=np.arange(0, len(x) + 1, 3), actions=actions, rewards=rewards, observations=x
    )
    target = choices(log, Distribution(rng.dirichlet([1, 1], len(x))))
    units = Units.of(log)
    found = StackedQ(Variables(log, units), actions, 0.9).cross_fitted(
        options_of(log, target, units)
    )
    sent = cloudpickle.dumps(found.fits)
    again = predicted_by_fold(pickle.loads(sent), 1.0 * found.folds, TargetedEpisodes(log, target))
    assert np.allclose(again, found.predictions, atol=1e-5)
    assert len(sent) < x.nbytes
