import tracemalloc
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.special import expit, softmax

from ris_lightning import Episodes, load_policy
from ris_lightning.arrays import draw_categories
from ris_lightning.envs.finite import FiniteMDP
from ris_lightning.envs.tasks import Task, make_task
from ris_lightning.estimators.reg import reg_log_ratios
from ris_lightning.models.base import cross_fit
from ris_lightning.models.behavior.anchored import anchored_design
from ris_lightning.models.behavior.choice import plain_model
from ris_lightning.models.behavior.counts import CountFit, trajectory_codes
from ris_lightning.models.behavior.mixture import EpisodeMixture
from ris_lightning.models.behavior.regression import solve
from ris_lightning.models.values.base import TargetedEpisodes
from ris_lightning.models.values.counts import CountedQ
from ris_lightning.models.values.horizon import horizon_of
from ris_lightning.policies.base import normal_log_density
from ris_lightning.policies.tabular import TabularPolicy
from ris_lightning.units import Units
from support import estimates, ragged_logs, random_log


def linear(log, history=0):
    return plain_model("linear", log, history).solve(log)


def targeted(log, task):
    return TargetedEpisodes(log, task.target.score(log))


def one_step(observations, actions):
    steps = len(actions)
    return Episodes(
        offsets=np.arange(steps + 1), observations=observations, actions=actions,
        rewards=np.zeros(steps),
    )  # fmt: skip


def deterministic_task():
    """Action a leads to state a, whatever the state."""
    transition = np.broadcast_to(np.eye(2), (2, 2, 2))
    reward = np.broadcast_to(np.array([[1.0, -2.0], [0.5, 3.0]])[..., None], (2, 2, 2))
    mdp = FiniteMDP("two states", 4, transition, reward, np.eye(2)[0], np.zeros(2, dtype=bool))
    tables = [[0.5, 0.5], [0.4, 0.6]], [[0.2, 0.8], [0.7, 0.3]]
    return Task(mdp, *(TabularPolicy.numbered(np.array(table)) for table in tables), 4)


@given(ragged_logs, st.integers(0, 30))
def test_counts_equal_a_dictionary_of_histories(log, history):
    pairs = list(zip(log.states, log.actions, strict=True))
    contexts = [
        (*pairs[row - min(history, time) : row], log.states[row])
        for row, time in enumerate(log.times)
    ]
    cells = list(zip(contexts, log.actions, strict=True))
    joint, totals = Counter(cells), Counter(contexts)
    expected = [joint[cell] / totals[cell[0]] for cell in cells]
    assert np.exp(CountFit(log, history).log_prob()) == pytest.approx(expected)


def test_counts_take_memory_for_the_data_and_not_for_every_history():
    log = random_log([200] * 10, states=1000, actions=10)
    assert len(CountFit(log, 150).context_of_cell) <= log.steps


def test_smoothed_counts_from_other_episodes():
    log = Episodes(offsets=[0, 1, 4], actions=[1, 0, 0, 0], rewards=np.zeros(4))
    fit = CountFit(log, smoothing=1, actions=2)
    assert np.exp(fit.log_prob(np.array([0.0, 1, 1, 1]))) == pytest.approx([0.2, 0.8, 0.8, 0.8])


def test_ris_with_the_whole_history_is_exact_on_a_deterministic_mdp():
    task = deterministic_task()
    log = task.collect(500, seed=0)
    assert trajectory_codes(log).max() + 1 == 2**4
    found = estimates(log, CountFit(log, 3).log_prob())["is"]
    assert found == pytest.approx(task.truth().value, abs=1e-12)
    assert estimates(log, CountFit(log, 0).log_prob())["is"] != pytest.approx(found, abs=1e-4)


def test_ris4_and_reg_are_exact_on_singlepath():
    task = make_task("singlepath")
    log, mdp = task.collect(50_000, seed=0), task.simulator
    ratios = reg_log_ratios(log, trajectory_codes(log), mdp.start, mdp.transition)
    for log_prob in (CountFit(log, 4).log_prob(), log.target_logp - ratios):
        assert (estimates(log, log_prob)["is"] - 2) ** 2 < 1e-25


def test_the_gaussian_fit_is_least_squares():
    log = make_task("lds").collect(50, seed=0)
    features = np.c_[np.ones(log.steps), log.observations]
    residuals = log.actions - features @ np.linalg.lstsq(features, log.actions)[0]
    expected = stats.norm.logpdf(residuals, scale=residuals.std(axis=0)).sum(axis=1)
    assert linear(log).log_prob() == pytest.approx(expected, abs=1e-8)


def test_the_logistic_fit_equals_newtons_method_on_badly_scaled_features():
    rng = np.random.default_rng(0)
    age = rng.uniform(20, 70, 500)
    features = np.c_[np.ones(500), age, age**2]
    actions = (rng.random(500) < expit((age - 45) / 10)).astype(int)
    weights = np.zeros(3)
    for _ in range(20):
        p = expit(features @ weights)
        weights += np.linalg.solve(features.T * (p * (1 - p)) @ features, (actions - p) @ features)
    fit = linear(one_step(np.c_[age, age**2, 2 * age], actions))
    assert not fit.separated
    assert np.exp(fit.log_prob()) == pytest.approx(np.where(actions, p, 1 - p), abs=1e-7)


def test_the_logistic_fit_on_discrete_states_equals_the_counts():
    log = random_log([10] * 60, states=4, actions=3)
    assert linear(log).log_prob() == pytest.approx(CountFit(log).log_prob(), abs=1e-6)


def test_separated_classes_are_noticed_and_penalised():
    x = np.random.default_rng(0).normal(size=(200, 1))
    fit = linear(one_step(x, (x[:, 0] > 0).astype(int)))
    assert fit.separated
    assert -1 < fit.log_prob().min() < -1e-3


@pytest.mark.parametrize("name", ["singlepath", "lds"])
def test_a_refit_on_some_episodes_equals_a_fit_to_those_alone(name):
    log = make_task(name).collect(200, seed=0)
    chosen = np.repeat(np.arange(200) < 100, log.lengths)
    refitted = linear(log).log_prob(1.0 * chosen)[chosen]
    assert refitted == pytest.approx(linear(log.select(slice(100))).log_prob(), abs=2e-3)


def test_history_lets_a_linear_fit_see_the_last_action():
    noise = np.random.default_rng(0).normal(size=(300, 10))
    log = Episodes(
        offsets=np.arange(301) * 10, actions=noise.cumsum(axis=1).reshape(-1, 1),
        rewards=np.zeros(3000),
    )  # fmt: skip
    truth = stats.norm.logpdf(noise).mean()
    assert linear(log, 1).log_prob().mean() == pytest.approx(truth, abs=2e-3)
    assert linear(log, 0).log_prob().mean() < truth - 0.5


def test_an_action_that_the_state_fixes_has_no_density():
    x = np.random.default_rng(0).normal(size=(50, 1))
    with pytest.raises(ValueError, match="no density"):
        linear(one_step(x, 2 * x))


@pytest.mark.parametrize("name", ["hopper", "gridworld"])
def test_the_anchored_class_contains_the_known_behavior_policy(name):
    task = make_task(name)
    log = task.collect(10, seed=0)
    design = anchored_design(log, task.target, task.behavior)
    if design.discrete:
        uncorrected = np.log(softmax(design.offset, axis=1)[np.arange(log.steps), design.targets])
    else:
        uncorrected = normal_log_density(design.targets, np.zeros(3)) - design.log_scale
    assert uncorrected == pytest.approx(log.behavior_logp, abs=1e-9)
    assert solve(design).log_prob().sum() >= log.behavior_logp.sum()


def test_an_anchor_on_the_target_finds_a_hidden_gaussian_behavior_policy():
    task = make_task("lds")
    log = task.collect(2000, seed=0)
    fitted = solve(anchored_design(log, task.target, None)).log_prob()
    assert np.abs(fitted - log.behavior_logp).mean() < 0.03


def test_an_anchor_on_a_greedy_target_finds_a_hidden_discrete_behavior_policy():
    rng = np.random.default_rng(0)
    states, target = rng.integers(3, size=20_000), TabularPolicy.numbered(np.eye(3))
    behavior = 0.7 * np.eye(3) + 0.1
    actions = draw_categories(behavior[states], rng.random(20_000))
    log = replace(one_step(None, actions), states=states)
    fitted = solve(anchored_design(log, target, None)).log_prob()
    assert np.exp(fitted) == pytest.approx(behavior[states, actions], abs=0.02)


@pytest.mark.parametrize("seed", range(8))
def test_the_episode_mixture_caps_the_mean_weight_at_one_and_never_fits_worse(seed):
    task = make_task("singlepath")
    log = task.collect(100, seed)
    inner = solve(anchored_design(log, task.target, task.behavior))
    mixed = EpisodeMixture(inner, log, log.target_logp).log_prob()

    def mean_weight(log_prob):
        return np.exp(np.add.reduceat(log.target_logp - log_prob, log.offsets[:-1])).mean()

    assert mean_weight(mixed) == pytest.approx(min(1, mean_weight(inner.log_prob())), abs=1e-8)
    assert mixed.sum() >= inner.log_prob().sum() - 1e-9


@pytest.mark.parametrize("gamma", [1.0, 0.8])
def test_the_tabular_model_gives_exact_q_values_on_a_deterministic_mdp(gamma):
    task = deterministic_task()
    log = task.collect(200, seed=0)
    exact = task.simulator.action_values(task.target.table, 4, gamma)
    q, v = cross_fit(CountedQ(horizon_of(log), gamma), targeted(log, task), Units.of(log)).T
    assert q == pytest.approx(exact[log.times, log.states, log.actions], abs=1e-12)
    assert v == pytest.approx((exact * task.target.table).sum(2)[log.times, log.states], abs=1e-12)
    robust = estimates(replace(log, q=q, v=v), gamma=gamma)
    assert robust["dr"] == robust["wdr"] == pytest.approx(task.truth(gamma).value, abs=1e-12)


def test_a_tabular_model_learns_nothing_from_the_episodes_left_out():
    task = deterministic_task()
    log, used = task.collect(100, seed=0), np.arange(100) < 50
    changed = replace(log, rewards=log.rewards + np.repeat(~used, log.lengths))
    before, after = (
        CountedQ(horizon_of(log), 1.0)
        .fit(targeted(each, task), 1.0 * used)
        .predict(targeted(log, task))
        for each in (log, changed)
    )
    assert np.array_equal(before, after)


def test_the_tabular_model_follows_a_target_that_changes_with_the_step():
    task = deterministic_task()
    log = task.collect(400, seed=0)
    # It takes action 1 twice, which earns −2 and then 3, and then action 0, for 0.5 and 1.
    chances = np.eye(2)[1 * (log.times < 2)]
    targeted_log = TargetedEpisodes(log, load_policy(chances).score(log))
    values = cross_fit(CountedQ(horizon_of(log), 1.0), targeted_log, Units.of(log))
    assert values[log.times == 0, 1] == pytest.approx(2.5)


def test_states_with_large_numbers_cost_no_more_than_others():
    log = random_log([10] * 60, states=4, actions=3)
    sparse = replace(log, states=log.states * 10**6, state_labels=None)
    tracemalloc.start()
    log_prob = linear(sparse).log_prob()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10**7 and log_prob == pytest.approx(linear(log).log_prob())
