"""Ordinary logs on which it is easy to be wrong without a word, each with its right answer."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from scipy.special import expit

from batteries.simulation import simulate
from batteries.worlds import World, exact_value
from ris_lightning import compare, evaluate, read_log
from ris_lightning.evaluation import summary
from ris_lightning.evaluation.context import LogContext
from ris_lightning.evaluation.decision import difference
from ris_lightning.evaluation.settings import Settings
from ris_lightning.evaluation.stages import assess
from ris_lightning.models.dropout import dropout_of
from ris_lightning.origin import Ending
from ris_lightning.policies.scoring import score
from ris_lightning.training.data import TrainingData
from ris_lightning.units import Units
from support import assert_same_numbers


def check(report, name):
    return next(each for each in report.checks if each["name"] == name)


def covers(estimate, truth, slack=0.0):
    return estimate.low - slack <= truth <= estimate.high + slack


@pytest.mark.parametrize("context", [{}, {"state": "group"}, {"obs": "age"}])
@pytest.mark.parametrize("period", [2, 5, 10])
def test_an_ab_test_bucketed_by_id(period, context):
    rng = np.random.default_rng(0)
    treated = 1 * (np.arange(5000) % period == 0)
    table = {"group": rng.integers(3, size=5000), "age": rng.normal(size=5000), "action": treated}
    table |= {"reward": treated + rng.normal(size=5000), "all": np.ones(5000, int)}
    report = evaluate(read_log(table, one_step=True, target_action="all", **context))
    expected = table["reward"][treated == 1].mean()
    assert report.verdict == "ok"
    for name in ("wis", "dr", "wdr"):
        assert report.estimates["ris"][name].value == pytest.approx(expected, abs=0.015)


def chain(**changes):
    """It starts in state 0, which pays 1, and moves on to state 1. Action 1 pays 1 more."""
    shape = 2, 3, 2, 2
    world = World(
        start=np.array([1.0, 0]),
        moves=np.array([[[0.5, 0.5], [0.2, 0.8]], [[0.3, 0.7], [0.1, 0.9]]]),
        rewards=np.array([[1.0, 2], [0, 1]]),
        endings=np.array([[0.1, 0.05], [0.2, 0.1]]),
        cuts=np.zeros((2, 2, 2)),
        logger=np.full(shape, 0.5),
        target=np.broadcast_to([0.42, 0.58], shape),
        limit=8,
    )
    return replace(world, **changes)


def logged(world, episodes, **roles):
    rows = simulate(world, world.logger, episodes, np.random.default_rng(0))
    table = {name: rows[name] for name in rows if name not in ("cluster", "last_action")}
    return read_log(table, **roles), np.tile(world.target[0, 0, 0], (len(rows["step"]), 1))


CUTS_BY_STATE = np.broadcast_to(np.array([0.2, 0.02])[:, None], (2, 2, 2))


def test_the_chance_of_a_cut_is_fitted_by_step_and_state_together():
    log, _ = logged(chain(cuts=CUTS_BY_STATE), 40_000)
    factors = dropout_of(log, Units.of(log)).log_factors
    stayed = np.flatnonzero(factors > 0)
    expected = 1 - CUTS_BY_STATE[0, log.states[stayed], 0]
    assert np.abs(np.exp(-factors[stayed]) - expected).mean() < 0.004


@pytest.mark.parametrize(
    "changes",
    [
        {"cuts": CUTS_BY_STATE},
        {"cuts": np.full((2, 2, 2), 0.1)},
        {"ending_reward": -10.0},
        {"ending_reward": -10.0, "gamma": 0.9},
        {"outcome": True, "cuts": CUTS_BY_STATE},
    ],
)
def test_cuts_limits_and_endings_leave_every_estimate_and_the_lift_right(changes):
    world = chain(**changes)
    report = evaluate(*logged(world, 20_000), gamma=world.gamma)
    truth = exact_value(world, world.target)
    assert report.model["verdict"] != "unreliable" and "With the" not in " ".join(report.warnings)
    for estimate in (*report.estimates["ris"].values(), report.estimates["model"]["mis"]):
        assert covers(estimate, truth, (estimate.high - estimate.low) / 4)
    assert report.estimates["model"]["dm"].value == pytest.approx(truth, abs=0.15)
    lift = report.lift
    assert covers(lift, truth - exact_value(world, world.logger), (lift.high - lift.low) / 4)


def test_a_strong_discount_is_judged_at_the_steps_that_it_leaves():
    world = chain(limit=80, gamma=0.7, endings=np.zeros((2, 2)))
    world = replace(world, target=np.broadcast_to([0.3, 0.7], world.target.shape))
    log, target = logged(world, 1000, obs="state")
    report = evaluate(log, target[np.arange(log.steps), log.actions], gamma=0.7)
    assert report.verdict == "ok" and covers(report.recommended, exact_value(world, world.target))
    assert report.diagnostics["ris"].ess < 30
    assert report.warnings[0].startswith("With whole-episode weights")


def test_a_discount_does_not_excuse_the_weights_of_an_outcome_paid_at_the_end():
    world = chain(limit=80, gamma=0.7, endings=np.zeros((2, 2)), outcome=True)
    world = replace(world, target=np.broadcast_to([0.2, 0.8], world.target.shape))
    assert evaluate(*logged(world, 300), gamma=0.7, q_fit="none").verdict == "unreliable"


@pytest.mark.parametrize("role", ["state", "obs"])
def test_a_gap_counts_only_where_the_target_goes(role):
    # Once started, the drug is never stopped.
    rng = np.random.default_rng(0)
    on = np.maximum.accumulate(rng.random((1000, 4)) < 0.15, axis=1)
    table = {"episode": np.arange(4000) // 4, "action": 1 * on.ravel()}
    table["already"] = 1 * np.c_[np.zeros(1000), on[:, :-1]].ravel()
    table["reward"] = 1 + table["action"] + rng.normal(size=4000)

    log = read_log(table, **{role: "already"})
    never, sometimes = (
        evaluate(log, np.tile([1 - chance, chance], (4000, 1)), q_fit="none") for chance in (0, 0.3)
    )
    assert never.verdict == "ok" and covers(never.recommended, 4)
    assert check(sometimes, "overlap")["verdict"] != "ok"


def by_user(seed, users=150, visits=20):
    rng = np.random.default_rng(seed)
    user = np.arange(users).repeat(visits)
    table = {"user": user, "action": rng.integers(2, size=users)[user], "all": 1 + 0 * user}
    table |= {f"obs_{place}": rng.normal(size=users)[user] for place in range(3)}
    table["reward"] = table["action"] + rng.normal(size=users)[user] + rng.normal(size=len(user))
    return table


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


def bandit(seed=0, size=3000):
    rng = np.random.default_rng(seed)
    state, age = rng.integers(3, size=size), rng.normal(size=size)
    action = 1 * (rng.random(size) < 0.3 + 0.2 * state)
    means = np.c_[1 + state, 3 + state + age]
    reward = means[np.arange(size), action] + rng.normal(size=size)
    return {"state": state, "age": age, "action": action, "reward": reward}, means


def test_each_target_has_its_own_terms_in_a_comparison():
    table, _ = bandit()
    age = table["age"]
    table["action"] = 1 * (np.random.default_rng(1).random(3000) < expit(age**2 - 1))
    table["reward"] = table["reward"] + age**2
    log = read_log(table, one_step=True, obs="age")
    chances = {"like": expit(age**2 - 1), "unlike": expit(age)}
    targets = {name: np.c_[1 - chance, chance] for name, chance in chances.items()}
    behavior = np.full((3000, 2), 0.5)
    together = compare(log, targets, behavior).targets
    assert together["like"].method["terms"] != together["unlike"].method["terms"]
    for name, target in targets.items():
        assert_same_numbers(together[name].to_dict(), evaluate(log, target, behavior).to_dict())


def test_q_and_v_serve_their_own_target_and_no_other():
    table, means = bandit()
    table |= {"q": means[np.arange(3000), table["action"]], "v": means[:, 1]}
    log = read_log(table, one_step=True, state="state", obs="age")
    found = compare(
        log, {"all": np.tile([0.0, 1], (3000, 1)), "none": np.tile([1.0, 0], (3000, 1))}
    )
    own, other = found.targets["all"], found.targets["none"]
    assert (own.method["q_fit"], own.recommended.estimator, own.verdict) == ("columns", "wdr", "ok")
    assert (other.verdict, other.decision) == ("caution", "worse")
    assert other.recommended.value == pytest.approx(2, abs=0.15)
    assert "q and v do not suit" in other.warnings[0]


@pytest.mark.parametrize(
    "copy", [lambda r, _: r, lambda r, noise: 5 * r + noise, lambda r, _: np.exp(r)]
)
def test_the_reward_among_the_features_is_named(copy):
    table, _ = bandit()
    table["spend"] = copy(table["reward"], np.random.default_rng(1).normal(size=3000))
    log = read_log(
        table | {"all": 1 + 0 * table["action"]},
        one_step=True,
        obs="age,spend",
        target_action="all",
    )
    report = evaluate(log)
    assert (
        report.verdict != "ok" and "'spend' is all but a copy" in check(report, "leakage")["text"]
    )


def test_a_baseline_measure_is_no_copy_of_the_reward():
    table, _ = bandit()
    table["before"] = np.random.default_rng(1).normal(80, 15, 3000)
    table["reward"] = table["reward"] + table["before"]
    log = read_log(
        table | {"target_prob": 0.5 + 0 * table["age"]},
        one_step=True,
        obs="age,before",
        state="state",
    )
    assert evaluate(log).verdict == "ok"


@pytest.mark.parametrize("marked_by", ["state", "age", "nothing"])
def test_a_target_that_copies_the_logged_action_keeps_the_logged_policy_there(marked_by):
    table, means = bandit(size=6000)
    kept = {"state": table["state"] < 2, "age": table["age"] > 0.3, "nothing": True}[marked_by]
    table["rule"] = np.where(kept, table["action"], 1)
    log = read_log(table, one_step=True, state="state", obs="age", target_action="rule")
    report = evaluate(log)
    gain = means[np.arange(6000), table["rule"]] - means[np.arange(6000), table["action"]]
    assert report.verdict == "ok" and "copies the logged action" in report.warnings[0]
    assert report.lift.value == pytest.approx(gain.mean(), abs=0.04)


def test_copying_in_rows_that_no_column_marks_is_still_named():
    table, _ = bandit()
    table["rule"] = np.where(table.pop("age") > 0, table["action"], 1)
    report = evaluate(read_log(table, one_step=True, target_action="rule"))
    assert report.verdict != "ok" and "copies the logged action" in " ".join(report.warnings)


def test_a_network_cannot_hide_that_the_logger_was_deterministic(ris):
    table, _ = bandit(size=600)
    table |= {"action": 1 * (table["age"] > 0), "plan": 1 + 0 * table["state"]}
    pl.DataFrame(table).write_csv("log.csv")
    flags = (
        "--log log.csv --one-step --obs age --target-action plan --trainer.max_steps 50 --out run"
    )
    ris("train", *flags.split()).succeeded()
    report = pl.read_json("run/report.json").row(0, named=True)
    assert (report["verdict"], report["decision"]) == ("unreliable", "unclear")
    assert set(report["verdicts"].values()) == {"unreliable"}


def test_could_be_best_shares_its_error_rate_among_the_rivals():
    # Five actions with the same noise. The first leads the second by 2.2 standard errors.
    noise = np.tile([-1.0, 1], 200)
    means = np.array([2.2 * (2 / 400) ** 0.5, 0, -1, -1, -1])
    order = np.random.default_rng(0).permutation(2000)
    table = {"action": np.arange(5).repeat(400), "reward": (means[:, None] + noise).ravel()}
    log = read_log({name: values[order] for name, values in table.items()}, one_step=True)
    targets = {str(action): np.tile(np.eye(5)[action], (2000, 1)) for action in range(5)}
    assert compare(log, targets).could_be_best == ["0", "1"]
    assert compare(log, {name: targets[name] for name in "01"}).could_be_best == ["0"]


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
    predicted = assessment.best.evidence.outcomes.episodes.q
    assert np.mean((predicted - log.rewards) ** 2) > 0.9 * log.rewards.var()


def test_a_noisy_weighting_does_not_acquit_another_targets_values():
    table, _ = bandit()
    table["behavior_prob"] = np.where(
        table["action"], 0.3 + 0.2 * table["state"], 0.7 - 0.2 * table["state"]
    )
    table |= {"q": 1.0 + table["state"] + 2 * table["action"], "v": 3.0 + table["state"]}
    del table["age"]
    report = evaluate(read_log(table, one_step=True), np.tile([0.05, 0.95], (3000, 1)))
    assert report.recommended.estimator != "wdr" and set(report.verdicts.values()) == {"caution"}


def test_copying_in_a_band_is_found_though_the_probabilities_are_logged():
    table, _ = bandit(size=6000)
    chance = 0.3 + 0.2 * table["state"]
    table["behavior_prob"] = np.where(table["action"], chance, 1 - chance)
    table["rule"] = np.where(np.abs(table["age"]) < 0.06, table["action"], 1)
    report = evaluate(
        read_log(table, one_step=True, state="state", obs="age", target_action="rule")
    )
    assert "copies the logged action where age is -0.0" in report.warnings[0]
    assert report.diagnostics["ois"].mean_step_ratio == pytest.approx(1, abs=0.03)


def test_clusters_that_happen_to_agree_with_the_target_are_not_copied():
    for seed in range(25):
        table = by_user(seed, users=20, visits=50)
        table["all"] = 1 * (table["obs_0"] > 0)
        log = read_log(table, one_step=True, target_action="all", cluster="user")
        assert "not copy" in check(evaluate(log, resamples=0), "copying")["text"]


@pytest.mark.parametrize("q_fit", [None, "none"])
def test_steps_that_lose_all_weight_keep_the_level_of_their_rewards(q_fit):
    rng = np.random.default_rng(0)
    action = 1 * (rng.random(80_000) < 0.7)
    table = {"episode": np.arange(80_000) // 40, "action": action, "target_prob": 1.0 * action}
    table["reward"] = 1e5 + 0.01 * action + 0.03 * rng.normal(size=80_000)
    report = evaluate(table, gamma=0.5, q_fit=q_fit)
    assert report.verdict != "ok" or covers(report.recommended, 2e5 + 0.02, 0.001)
    assert (report.verdict == "ok") == (q_fit is None)


def test_a_staged_rollout_is_drift_and_not_a_sorted_log():
    rng = np.random.default_rng(0)
    late = np.arange(10_000) >= 5000
    action = 1 * (rng.random(10_000) < np.where(late, 0.96, 0.04))
    table = {
        "action": action,
        "reward": late + rng.normal(size=10_000),
        "target_prob": 1.0 * action,
    }
    report = evaluate(read_log(table, one_step=True))
    assert report.method["terms"] == ["row order"] and covers(report.recommended, 0.5, 0.05)


def test_the_end_of_an_export_is_not_passed_off_as_the_horizon():
    rng = np.random.default_rng(0)
    natural, window = rng.geometric(0.15, 2000), rng.integers(1, 31, 2000).clip(max=10)
    lengths = np.minimum(natural, window)
    episode = np.arange(2000).repeat(lengths)
    done = np.concatenate(
        [np.arange(n) == end - 1 for n, end in zip(lengths, natural, strict=True)]
    )
    table = pl.DataFrame({"episode": episode, "done": done}).with_columns(
        action=0, reward=1.0, target_prob=1.0
    )
    guessed, longer, stated = (evaluate(table, horizon=steps) for steps in (None, 200, 10))
    assert "first 10 steps alone" in " ".join(guessed.warnings)
    assert (guessed.verdict, longer.verdict) == ("ok", "caution")
    assert "first 10 steps" not in " ".join(stated.warnings)


def test_an_episode_that_ends_at_its_time_limit_has_ended():
    table = {"episode": [0, 1, 2, 2], "done": [1, 0, 0, 1], "truncated": [1, 1, 0, 0]}
    log = read_log(table | {"action": [0] * 4, "reward": [0.0] * 4})
    assert log.origin.endings.tolist() == [Ending.ENDED, Ending.TIME_LIMIT, Ending.ENDED]


def test_the_reward_as_a_state_of_several_levels_is_named():
    rng = np.random.default_rng(0)
    action = rng.integers(2, size=2000)
    stars = (rng.integers(1, 5, 2000) + action).astype(float)
    table = {"state": stars, "reward": stars, "action": action, "target_prob": 0.2 + 0.6 * action}
    assert check(evaluate(read_log(table, one_step=True)), "leakage")["verdict"] == "caution"


def test_a_slow_state_that_the_reward_follows_is_no_copy_of_it():
    rng = np.random.default_rng(0)
    action = rng.integers(2, size=(300, 10))
    level = rng.normal(size=(300, 1)) + 0.1 * (action.cumsum(axis=1) - action)
    table = {"episode": np.arange(3000) // 10, "obs_level": level.ravel(), "action": action.ravel()}
    table |= {"reward": np.tanh(level).ravel(), "target_prob": np.full(3000, 0.5)}
    assert evaluate(table).warnings == []


def test_a_right_linear_q_function_gets_no_warning():
    rng = np.random.default_rng(0)
    action = rng.integers(3, size=600)
    table = {"obs_x": rng.normal(size=600), "action": action, "all": 2 + 0 * action}
    table["reward"] = 2 * action + 0.3 * rng.normal(size=600)
    assert evaluate(read_log(table, one_step=True, target_action="all")).warnings == []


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


def test_a_chance_lean_in_the_row_order_needs_more_evidence_than_a_lean_by_step():
    # The second half of the rows treats more often, by four standard errors.
    rng = np.random.default_rng(0)
    action = np.r_[rng.permutation(2000) < 1000 - 67, rng.permutation(2000) < 1000 + 67] * 1
    table = {"action": action, "reward": rng.normal(size=4000), "target_prob": np.full(4000, 0.5)}
    by_row = evaluate(read_log(table, one_step=True))
    by_step = evaluate(table | {"episode": np.arange(4000) % 2000})
    assert (by_row.method["terms"], by_step.method["terms"]) == ([], ["step"])


def test_a_sorted_log_does_not_make_its_model_unsteady():
    world = chain()
    log, target = logged(world, 2000)
    order = np.argsort(log.returns())
    report = evaluate(replace(log.select(order), origin=None), target)
    assert (report.method["terms"], report.model["verdict"]) == ([], "caution")


def test_copied_steps_add_their_own_noise_to_the_interval():
    table, _ = bandit(size=4000)
    table["rule"] = np.where(table["state"] < 2, table["action"], 1)
    del table["age"]
    log = read_log(table, one_step=True, target_action="rule")
    changed = table["state"] == 2
    treated = changed & (table["action"] == 1)
    rewards = table["reward"]
    mean = rewards[treated].mean()
    parts = np.where(
        changed, mean + treated * (rewards - mean) * changed.sum() / treated.sum(), rewards
    )
    for resamples in (None, 4000):
        best = evaluate(log, resamples=resamples).recommended
        assert best.value == pytest.approx(parts.mean())
        assert best.high - best.low == pytest.approx(3.92 * parts.std() / 4000**0.5, rel=0.04)


def test_the_seed_decides_the_folds():
    table, _ = bandit()
    log = read_log(table, one_step=True, obs="age,state")
    target = np.tile([0.2, 0.8], (3000, 1))
    first, again, other = (evaluate(log, target, seed=seed).recommended for seed in (1, 1, 2))
    assert first == again and 0 < abs(first.value - other.value) < (first.high - first.low) / 10


def test_a_linear_q_function_has_the_terms_of_the_fit():
    rng = np.random.default_rng(0)
    x = rng.normal(size=6000)
    target = np.tile([0.0, 1], (6000, 1))

    def report(**settings):
        action = 1 * (rng.random(6000) < expit(np.abs(x) - 1))
        table = {"obs_x": x, "action": action, "reward": 5 * np.abs(x) * action}
        return evaluate(read_log(table, one_step=True), target, **settings)

    grown, named = report(), report(fit="linear")
    truth = 5 * np.abs(x).mean()
    assert grown.estimates["model"]["dm"].value == pytest.approx(truth, abs=0.1)
    assert named.estimates["model"]["dm"].value > truth + 0.5


def test_a_direct_estimate_that_is_off_gets_a_warning():
    # The reward depends on the last action, which a Q function of the state cannot see.
    action = np.random.default_rng(0).integers(2, size=(4000, 2))
    reward = np.c_[np.zeros(4000), action[:, 0]]
    table = {"episode": np.arange(8000) // 2, "action": action.ravel(), "reward": reward.ravel()}
    report = evaluate(table, np.tile([0.2, 0.8], (8000, 1)))
    assert report.verdict == "ok" and report.recommended.value == pytest.approx(0.8, abs=0.02)
    assert any(text.startswith("With the Q function alone") for text in report.warnings)


def test_a_lift_is_resampled_in_pairs_with_the_logged_value(monkeypatch):
    seen = []
    monkeypatch.setattr(summary, "difference", lambda *a: seen.append(a) or difference(*a))
    evaluate(*logged(chain(), 200), resamples=20)
    ((estimate, logged_value, _),) = seen
    assert len(estimate.draws) == len(logged_value.draws) == 20
