"""The Q function that a network fits."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest

from ris_lightning import load_policy, read_log
from ris_lightning.envs.tasks import make_task
from ris_lightning.models.base import cross_fit
from ris_lightning.models.values.base import TargetedEpisodes
from ris_lightning.models.values.network import NetworkQ, action_basis
from ris_lightning.units import Units
from support import estimates


def with_network_values(log, target, ratios, gamma):
    targeted = TargetedEpisodes(log, target.score(log))
    q, v = cross_fit(NetworkQ(ratios, gamma, 0), targeted, Units.of(log), folds=2).T
    return replace(log, q=q, v=v)


@pytest.mark.slow
@pytest.mark.parametrize("gamma", [1.0, 0.7])
def test_the_fitted_q_function_matches_exact_values(gamma):
    task = make_task("singlepath")
    log = task.collect(2000, seed=0)
    ratios = log.target_logp - log.behavior_logp
    fitted = with_network_values(log, task.target, ratios, gamma)
    exact = task.simulator.action_values(task.target.table, 5, gamma)
    assert np.abs(fitted.q - exact[log.times, log.states, log.actions]).mean() < 0.03
    assert fitted.v[log.offsets[:-1]].mean() == pytest.approx(task.truth(gamma).value, abs=0.05)
    assert estimates(fitted, gamma=gamma)["wdr"] == pytest.approx(task.truth(gamma).value, abs=0.01)


@pytest.mark.slow
def test_an_episodes_q_values_do_not_come_from_its_own_rewards():
    task = make_task("singlepath")
    log = task.collect(200, seed=0)
    first, second = Units.of(log).folds(2)
    log = replace(log, rewards=np.repeat(1.0 * first, log.lengths))
    fitted = with_network_values(log, task.target, np.zeros(log.steps), 1)
    assert fitted.v[log.offsets[:-1]] == pytest.approx(5 * second, abs=0.1)


@pytest.mark.parametrize("name", ["lds", "singlepath"])
def test_the_action_basis_has_mean_zero_under_the_target(name):
    task = make_task(name)
    on_policy = replace(task, behavior=task.target).collect(5000, seed=0)
    assert action_basis(TargetedEpisodes(on_policy, task.target.score(on_policy))).mean(
        axis=0
    ) == pytest.approx(0, abs=0.01)


@pytest.mark.slow
def test_a_cut_is_not_taken_for_an_ending_by_the_network():
    # Whole episodes earn 1 at each of three steps. Half are cut after the second.
    rows = [(i, t == 2) for i in range(200) for t in range(2 + i % 2)]
    table = pl.DataFrame(rows, ["episode", "done"], orient="row")
    log = read_log(table.with_columns(action=0, reward=1.0, state=0))
    target = load_policy(np.ones((log.steps, 1)))
    fitted = with_network_values(log, target, np.zeros(log.steps), 0.9)
    assert fitted.v[log.times == 0] == pytest.approx(2.71, abs=0.05)
