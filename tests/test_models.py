"""Every model is fitted to some episodes, and then predicts on any."""

from dataclasses import replace

import numpy as np
import pytest
from sklearn.ensemble import RandomForestClassifier
from sklearn.neighbors import KNeighborsClassifier

from ris_lightning import Episodes, evaluate, fit_behavior, read_log
from ris_lightning.envs.tasks import make_task
from ris_lightning.models.base import Fitted, Model, cross_fit
from ris_lightning.models.behavior.choice import anchored_model, plain_model
from ris_lightning.models.behavior.classifier import out_of_fold_chances
from ris_lightning.models.behavior.mixture import MixtureModel
from ris_lightning.models.behavior.selection.search import select_plain
from ris_lightning.models.variables import Variables
from ris_lightning.units import Units
from studies.commands.verdicts import as_a_user_has_it
from studies.scenarios import SCENARIOS
from support import random_log

GROWN = (
    "a product", "a rule on two features", "a code stored as a number", "a wave", "three actions",
    "the last action", "the step, by counts", "a dose whose spread grows", "a lognormal dose",
    "a dose with heavy tails", "a normal dose",
)  # fmt: skip


def log_of(name, seed=1):
    return as_a_user_has_it(SCENARIOS[name], SCENARIOS[name].log(seed))


def selected(log):
    name = "counts" if log.observations is None else "linear"
    return select_plain(name, 0, Variables(log, Units.of(log)), grow=True)


@pytest.mark.parametrize("name", GROWN)
def test_a_fit_with_its_terms_is_a_policy_on_any_episodes(name):
    log = log_of(name)
    selection = selected(log)
    policy = selection.model.fit(log, np.ones(len(log)))
    assert policy.predict(log) == pytest.approx(selection.fit.log_prob(), abs=1e-6)
    some = np.arange(len(log)) % 7 == 3
    assert policy.predict(log.select(some)) == pytest.approx(
        selection.fit.log_prob()[np.repeat(some, log.lengths)], abs=1e-6
    )
    fresh = as_a_user_has_it(SCENARIOS[name], SCENARIOS[name].log(2), "behavior_prob")
    assert np.mean(fresh.behavior_logp - policy.predict(fresh)) == pytest.approx(0, abs=0.03)


@pytest.mark.parametrize("name", ["a product", "the step, by counts", "a dose whose spread grows"])
def test_a_weight_is_the_number_of_copies(name):
    log = log_of(name)
    model, weights = selected(log).model, np.arange(len(log)) % 3
    copied = log.select(np.repeat(np.arange(len(log)), weights))
    expected = model.fit(copied, np.ones(len(copied))).predict(log)
    assert model.fit(log, 1.0 * weights).predict(log) == pytest.approx(expected, abs=2e-3)


@pytest.mark.parametrize("name", ["counts", "linear"])
def test_a_fit_finds_states_and_actions_by_their_labels(name):
    log = replace(random_log([4] * 50), state_labels=("a", "b", "c"), action_labels=("no", "yes"))
    policy = plain_model(name, log, 1).fit(log, np.ones(50))
    recoded = replace(
        log, states=2 - log.states, state_labels=("c", "b", "a"),
        actions=1 - log.actions, action_labels=("yes", "no"),
    )  # fmt: skip
    assert policy.predict(recoded) == pytest.approx(policy.predict(log))


@pytest.mark.parametrize("seed", range(3))
def test_an_anchored_fit_is_a_policy_too(seed):
    task = make_task("lds")
    log = task.collect(60, seed)
    model = MixtureModel(anchored_model(log, task.target, None), task.target)
    expected = model.solve(log).log_prob()[: log.offsets[5]]
    assert model.fit(log, np.ones(60)).predict(log.select(slice(5))) == pytest.approx(expected)


@pytest.mark.parametrize("name", ["a product", "a normal dose", "a target that follows the step"])
def test_a_fit_to_one_log_is_a_target_and_a_behavior_policy_on_another(name):
    policy, other = fit_behavior(log_of(name)), log_of(name, seed=2)
    as_target = evaluate(other, policy, q_fit="none")
    assert as_target.verdict == "ok" and abs(as_target.lift.value) < 0.1 * other.returns().std()
    found = evaluate(other, behavior=policy).estimates["ois"]["wis"].value
    assert found == pytest.approx(SCENARIOS[name].truth, abs=0.15 * other.returns().std())


def test_a_fit_refuses_a_column_that_has_changed_from_labels_to_amounts():
    table = {"action": [0, 1, 1, 0, 1, 0], "reward": [0.0] * 6}
    policy = fit_behavior(read_log(table | {"obs_day": list("abcabc")}, one_step=True))
    with pytest.raises(ValueError, match="'obs_day' is labels in one"):
        policy.log_prob(read_log(table | {"obs_day": np.arange(6.0)}, one_step=True))


class Memory(Model, Fitted):
    """It predicts 1 for a reward that it was fitted to, and 0 for any other."""

    def __init__(self, seen=()):
        self.seen = seen

    def fit(self, episodes, weights):
        return Memory(episodes.rewards[np.repeat(weights, episodes.lengths) > 0])

    def predict(self, episodes):
        return np.c_[np.isin(episodes.rewards, self.seen), episodes.rewards]


def test_cross_fitting_gives_each_step_a_fit_that_never_saw_it():
    log = random_log([1, 4, 2] * 10)
    remembered, rewards = cross_fit(Memory(), log, Units.of(log)).T
    assert not remembered.any() and np.array_equal(rewards, log.rewards)


def coin_tosses(size=400):
    rng = np.random.default_rng(0)
    return Episodes(
        offsets=np.arange(size + 1), observations=rng.normal(size=(size, 2)),
        actions=rng.integers(2, size=size), rewards=rng.normal(size=size),
        target_logp=np.log(np.full(size, 0.5)),
    )  # fmt: skip


def test_a_classifier_cannot_remember_an_episode_or_its_cluster():
    log = coin_tosses().select(np.arange(400) // 4)
    units = Units(log.offsets, np.arange(400) // 4)
    chances = out_of_fold_chances(KNeighborsClassifier(1), log, units, 0)
    assert chances[np.arange(400), log.actions].mean() == pytest.approx(0.5, abs=0.15)


def test_a_fitted_classifier_is_cloned_and_forgets_what_it_learnt():
    log = coin_tosses()
    fresh = RandomForestClassifier(5, warm_start=True, random_state=0)
    expected = evaluate(log, fit=fresh, resamples=0).diagnostics
    fresh.fit(log.observations, log.actions)
    assert evaluate(log, fit=fresh, resamples=0).diagnostics["ris"].ess == expected["ris"].ess
