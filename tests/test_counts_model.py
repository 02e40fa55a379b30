"""Marginalised importance sampling, and the horizon that models run to."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest

from ris_lightning import evaluate, read_log
from ris_lightning.envs.finite import FiniteMDP
from ris_lightning.models.dropout import dropout_of
from ris_lightning.models.values.horizon import Fate, horizon_of
from ris_lightning.models.values.marginal import MarginalEstimator
from ris_lightning.models.variables import Variables
from ris_lightning.units import Units
from studies.long_horizons import graph, random_mdp


def blind(case, seed=0):
    return replace(case.task.collect(case.episodes, seed), behavior_logp=None)


def by_counts(log, gamma=1.0):
    units = Units.of(log)
    variables = Variables(log, units)
    model = MarginalEstimator(variables, horizon_of(log), gamma, dropout_of(variables))
    return model.estimate(log.target_logp).estimates["mis"]


def failed(report):
    return " ".join(report.warnings)


def test_it_is_the_exact_value_of_the_counted_mdp():
    case = random_mdp(states=4, actions=2, steps=12)
    log = blind(case)
    moves, earned, visits = np.zeros((4, 2, 4)), np.zeros((4, 2)), np.zeros((4, 2))
    inner = np.flatnonzero(log.times < 11)
    np.add.at(moves, (log.states[inner], log.actions[inner], log.states[inner + 1]), 1)
    np.add.at(earned, (log.states[inner], log.actions[inner]), log.rewards[inner])
    np.add.at(visits, (log.states[inner], log.actions[inner]), 1)
    start = np.bincount(log.states[log.times == 0]) / len(log)
    rewards = np.repeat((earned / visits)[..., None], 4, axis=2)
    counted = FiniteMDP("", 12, moves / moves.sum(2, keepdims=True), rewards, start, start < 0)
    unpaid = replace(log, rewards=log.rewards * (log.times < 11))
    assert by_counts(unpaid, 0.9).value == pytest.approx(
        counted.exact_value(case.task.target, 11, 0.9)
    )


def test_an_episodes_influence_is_what_leaving_it_out_changes():
    log = blind(random_mdp(states=4, actions=2, steps=12))
    whole = by_counts(log)
    left_out = [by_counts(log.select(np.arange(len(log)) != i)).value for i in range(20)]
    assert whole.value - np.array(left_out) == pytest.approx(
        whole.influence[:20], abs=0.1 * whole.influence.std()
    )


@pytest.mark.parametrize("as_a_table", [True, False])
def test_it_answers_where_the_weights_collapse(as_a_table):
    case = random_mdp()
    report = evaluate(blind(case), case.task.target if as_a_table else None, resamples=2)
    best = report.recommended
    assert (best.weights, best.estimator, report.verdict) == ("model", "mis", "caution")
    assert best.low < case.task.truth().value < best.high < best.low + 2.5
    assert report.verdicts["ris"] == "unreliable" and "collapsed" in failed(report)


def test_unseen_actions_widen_the_interval_and_their_share_is_given():
    case = graph(10, 0.1, 0.1246, 50)
    report = evaluate(blind(case), case.task.target, gamma=case.gamma, resamples=2)
    assert report.recommended.low < case.task.truth(case.gamma).value < report.recommended.high
    assert report.verdict == "caution" and "100% of the interval's width" in report.warnings[0]


@pytest.mark.parametrize(
    ("extra", "phrase"),
    [
        (lambda log: np.roll(log.actions, 1), "not Markov"),
        (lambda log: np.repeat(np.random.default_rng(0).normal(size=200), 100), "not Markov"),
        (lambda log: log.times / 100, "changes with the step"),
        (lambda log: np.linspace(0, 1, log.steps), "place in the log"),
    ],
)
def test_what_the_model_ignores_is_found(extra, phrase):
    case = random_mdp()
    log = blind(case)
    report = evaluate(replace(log, rewards=log.rewards + extra(log)), case.task.target, resamples=2)
    assert report.verdict == "unreliable" and phrase in failed(report)


@pytest.mark.parametrize("target", [0.4, 0.8])
def test_an_outcome_that_adds_up_the_earlier_actions_is_not_trusted_to_the_model(target):
    rng = np.random.default_rng(0)
    actions, rewards = 1 * (rng.random((400, 30)) < 0.3), np.zeros((400, 30))
    rewards[:, -1] = actions.sum(axis=1) + rng.normal(size=400)
    table = {
        "episode": np.arange(12_000) // 30,
        "action": actions.ravel(),
        "reward": rewards.ravel(),
    }
    report = evaluate(table, np.tile([1 - target, target], (12_000, 1)), resamples=2)
    assert report.model["verdict"] == "unreliable" and "earlier actions" in failed(report)


def test_a_time_limit_is_not_taken_for_an_ending():
    # One state, which pays 1 and never ends. Half the episodes are stopped after 2 steps, not 4.
    rows = [(i, t == n - 1) for i, n in enumerate([2, 4] * 20) for t in range(n)]
    table = pl.DataFrame(rows, ["episode", "last"], orient="row")
    table = table.with_columns(action=0, reward=1.0, target_prob=1.0)
    limited, ended = read_log(table, truncated="last"), read_log(table, done="last")
    assert horizon_of(limited).going_on.tolist() == [1, 0.5, 1, 0]
    assert Fate.ENDED not in horizon_of(limited).fates(limited)
    assert by_counts(limited).value == pytest.approx(3)
    assert (horizon_of(ended).fates(ended) == Fate.ENDED).sum() == 20


def test_a_log_that_shows_no_limit_lets_the_target_outlast_it():
    # Action 1 ends the episode. The target takes it a tenth of the time, so it lasts 10 steps.
    lengths = np.random.default_rng(0).geometric(0.5, 500)
    stop = np.concatenate([np.arange(n) == n - 1 for n in lengths])
    table = {"episode": np.repeat(np.arange(500), lengths), "action": 1 * stop}
    log = read_log(table | {"reward": 1.0 + 0 * stop, "target_prob": np.where(stop, 0.1, 0.9)})
    assert by_counts(log).value == pytest.approx(10, abs=0.01)


def walk(episodes, cut_by_reward=0.0):
    """Two states, with endings, limits of 3 and 6 steps, and a reward that foretells the move."""
    rng, rows = np.random.default_rng(0), []
    for episode in range(episodes):
        state, limit = 0, 3 * rng.integers(1, 3)
        for step in range(limit):
            action, following = rng.integers(2), int(rng.random() < 0.5)
            done = rng.random() < 0.1 + 0.1 * action
            limited = not done and step == limit - 1
            reward = 4.0 * state + following - 3 * done + 2 * limited
            rows.append((episode, state, action, reward, done, limited, 0.3 + 0.4 * action))
            if done or rng.random() < cut_by_reward * following:
                break
            state = following
    names = ["episode", "state", "action", "reward", "done", "truncated", "target_prob"]
    return read_log(pl.DataFrame(rows, names, orient="row"))


def test_influences_hold_with_endings_and_limits_of_several_lengths():
    log = walk(1500)
    whole = by_counts(log, 0.9)
    left_out = [by_counts(log.select(np.arange(len(log)) != i), 0.9).value for i in range(20)]
    assert whole.value - np.array(left_out) == pytest.approx(
        whole.influence[:20], abs=0.05 * whole.influence.std()
    )


def test_moves_stand_in_for_those_that_were_cut_after_a_like_reward():
    uncut, cut = by_counts(walk(8000)), by_counts(walk(8000, cut_by_reward=0.4))
    assert cut.value == pytest.approx(
        uncut.value, abs=4 * (cut.squared_error + uncut.squared_error) ** 0.5
    )
