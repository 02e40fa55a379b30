"""Clusters reach every fit, test, fold and interval."""

import numpy as np
import pytest
from scipy.special import expit

from ris_lightning import evaluate, read_log
from ris_lightning.evaluation.context import LogContext
from ris_lightning.evaluation.settings import Settings
from ris_lightning.evaluation.stages import assess
from ris_lightning.policies.scoring import score
from ris_lightning.training.data import TrainingData
from small_worlds import bandit, by_user, chain
from studies.batteries.simulation import simulate


@pytest.mark.parametrize("features", [True, False])
def test_an_experiment_randomised_by_user_gains_no_terms(features):
    for seed in range(4):
        table = {n: v for n, v in by_user(seed).items() if features or not n.startswith("obs")}
        report = evaluate(read_log(table, one_step=True, target_action="all", cluster="user"))
        assert (report.method["terms"], report.verdict) == ([], "ok")


def test_a_real_term_is_found_within_a_few_clusters():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(2, 3000))
    action = 1 * (rng.random(3000) < expit(x * y))
    table = {"obs_x": x, "obs_y": y, "action": action, "reward": action + x * y}
    table |= {"site": np.arange(3000) % 10, "target_prob": 1.0 * action}
    report = evaluate(read_log(table, one_step=True, cluster="site"))
    assert report.method["terms"][0] == "obs_x*obs_y"


def test_resamples_keep_clusters_whole():
    log = read_log(by_user(0), one_step=True, target_action="all", cluster="user")
    by_influence, by_halves = (evaluate(log, resamples=count) for count in (None, 400))
    for part in ("recommended", "lift"):
        first, second = (getattr(report, part) for report in (by_influence, by_halves))
        assert second.high - second.low == pytest.approx(first.high - first.low, rel=0.25)


def test_validation_holds_out_whole_clusters():
    data = TrainingData.logged(read_log(by_user(0), one_step=True, cluster="user"), 1.0, 0)
    fitted, held_out = np.split(data.episodes.origin.clusters, [data.fitted_count])
    assert len(set(held_out)) == 25 and not set(fitted) & set(held_out)


def test_a_fit_does_not_explain_away_the_one_cluster_of_a_cell():
    rng = np.random.default_rng(0)
    room = np.arange(240).repeat(10)
    small = 1 * (room % 4 == 0)
    marks = 2 * small + rng.normal(size=240)[room] + rng.normal(size=2400)
    table = {
        "state": room // 4,
        "room": room,
        "action": small,
        "reward": marks,
        "all": 1 + 0 * room,
    }
    best = evaluate(read_log(table, one_step=True, cluster="room", target_action="all")).recommended
    means = marks[small == 1].reshape(60, 10).mean(axis=1)
    assert best.value == pytest.approx(means.mean())
    assert best.high - best.low == pytest.approx(4 * means.std(ddof=1) / 60**0.5, rel=0.2)


@pytest.mark.parametrize("context", [{"state": "level"}, {"obs": "level"}])
def test_a_q_function_never_sees_the_cluster_that_it_predicts(context):
    # Each cluster has its own level and its own reward, so only memory could predict that.
    level = np.arange(30).repeat(40)
    table = {"level": np.char.add("l", level.astype(str)), "site": level, "all": 1 + 0 * level}
    table |= {
        "action": np.arange(1200) % 2,
        "reward": np.random.default_rng(0).normal(size=30)[level],
    }
    log = read_log(table, one_step=True, cluster="site", target_action="all", **context)
    assessment = assess(score(log), LogContext.of(log, Settings()), {})
    predicted = assessment.weighted.evidence.outcomes.episodes.q
    assert np.mean((predicted - log.rewards) ** 2) > 0.9 * log.rewards.var()


def test_a_log_with_one_action_or_one_cluster_gets_a_verdict():
    table, _ = bandit(size=200)
    table |= {"all": 1 + 0 * table["action"], "site": 0 * table["action"]}
    roles = {"one_step": True, "obs": "age", "target_action": "all"}
    assert evaluate(read_log(table | {"action": table["all"]}, **roles)).verdict == "ok"
    assert evaluate(read_log(table, **roles, cluster="site"), resamples=20).verdict != "ok"


def test_tests_of_a_table_and_of_logged_probabilities_allow_for_clusters():
    world = chain(cluster_actions=True, cluster_effect=0.3)
    rows = simulate(world, world.logger, 12_000, np.random.default_rng(0))
    rows["cluster"] = rows["cluster"].astype(str)
    table = {name: rows[name] for name in ("episode", "cluster", "state", "action", "reward")}
    table |= {"behavior_prob": 0.5 + 0 * rows["reward"], "target_prob": 0.45 + 0.1 * rows["action"]}
    first_steps = {name: values[rows["step"] == 0] for name, values in table.items()}
    report = evaluate(
        read_log(
            first_steps | {"state": first_steps["cluster"].astype(int) % 20}, cluster="cluster"
        )
    )
    assert report.verdicts == {"ris": "ok", "ois": "ok"}
    in_runs = np.argsort(first_steps["cluster"].astype(int) // 4, kind="stable")
    in_runs = {name: values[in_runs] for name, values in first_steps.items() if name != "episode"}
    assert evaluate(read_log(in_runs, one_step=True, cluster="cluster")).method["terms"] == []
