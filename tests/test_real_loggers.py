"""Loggers that explore, use many slight terms, know their shops, or give no dose at all."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from scipy import stats
from scipy.special import expit, softmax
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.tree import DecisionTreeClassifier

from ris_lightning import Episodes, evaluate, fit_behavior, read_log
from ris_lightning.arrays import draw_categories
from ris_lightning.models.behavior import penalised
from ris_lightning.models.behavior.design import Block, Design
from ris_lightning.models.behavior.regression import solve
from ris_lightning.models.behavior.selection.search import select_plain
from ris_lightning.models.variables import Variables
from ris_lightning.units import Units
from support import one_step


def selected(log):
    return select_plain("linear", 0, Variables(log, Units.of(log)), grow=True)


def chosen(x, chances, rng):
    actions = draw_categories(chances, rng.random(len(x)))
    logged = np.log(chances[np.arange(len(x)), actions])
    return one_step(x, actions, x[:, 0] + actions + rng.normal(size=len(x)), behavior_logp=logged)


def binary(x, logits, rng):
    return chosen(x, expit(np.c_[-logits, logits]), rng)


def greedy(rng, size=3000):
    x = rng.normal(size=(size, 3))
    return chosen(x, 0.8 * np.eye(4)[np.c_[x, 0 * x[:, 0]].argmax(axis=1)] + 0.05, rng)


def slight_products(rng, size=3000):
    x = rng.normal(size=(size, 16))
    signs = np.triu(np.random.default_rng(0).choice([-1, 1], (16, 16)), 1)
    return binary(x, 0.06 * ((x @ signs) * x).sum(axis=1), rng)


def shops(rng, size=3000):
    x = np.c_[rng.normal(size=size), rng.integers(100, size=size)]
    return binary(x, np.random.default_rng(0).normal(size=100)[x[:, 1].astype(int)], rng)


def many_items(rng, size=3000):
    x = rng.normal(size=(size, 6))
    return chosen(x, softmax(x @ np.random.default_rng(0).normal(0, 0.3, (6, 60)), axis=1), rng)


def doses_by_shop(rng, size=3000, noise=stats.norm):
    x = np.c_[rng.normal(size=size), rng.integers(60, size=size)]
    dose = noise(np.random.default_rng(0).normal(0, 0.4, 60)[x[:, 1].astype(int)])
    doses = dose.rvs(random_state=rng)
    return one_step(x, doses[:, None], doses, behavior_logp=dose.logpdf(doses))


def often_no_dose(rng, size=3000):
    x = rng.normal(size=(size, 2))
    chance, dose = expit(x[:, 0] + 0.4), stats.lognorm(0.5, scale=np.exp(0.3 * x[:, 1]))
    doses = dose.rvs(random_state=rng) * (rng.random(size) < chance)
    logged = np.log(np.where(doses > 0, chance * dose.pdf(doses), 1 - chance))
    rewards = x[:, 0] + doses + rng.normal(size=size)
    return one_step(x, doses[:, None], rewards, behavior_logp=logged)


LOGGERS = {
    "a floor of exploration": greedy,
    "all products": slight_products,
    "obs_1 by level": shops,
    "shrunken slopes": many_items,
    "a mass at 0": often_no_dose,
}
DOSERS = [doses_by_shop, lambda rng: doses_by_shop(rng, noise=lambda mean: stats.t(3, mean, 0.6))]


@pytest.mark.parametrize(
    ("term", "draw"), [*LOGGERS.items(), *(("obs_1 by level", d) for d in DOSERS)]
)
def test_each_kind_is_found_and_gives_a_policy_that_is_near_the_logger(term, draw):
    log, fresh = (draw(np.random.default_rng(seed)) for seed in (1, 2))
    selection = selected(log)
    policy = selection.model.fit(log, np.ones(len(log)))
    assert term in selection.terms
    assert policy.predict(log) == pytest.approx(selection.fit.log_prob(), abs=0.02)
    plain = fit_behavior(log, fit="linear")
    gaps = [np.mean(fresh.behavior_logp - each.predict(fresh)) for each in (policy, plain)]
    assert gaps[0] < min(gaps[1], 0.1)


def test_a_right_fit_seldom_gains_a_family_or_a_floor():
    gained = []
    for seed in range(60):
        rng = np.random.default_rng(seed)
        x = np.c_[rng.normal(size=(800, 3)), rng.lognormal(size=800), rng.integers(50, size=800)]
        log = chosen(x, softmax(x[:, :3] @ rng.normal(0, 0.4, (3, 2 + seed % 2)), axis=1), rng)
        gained.append(bool(selected(replace(log, rewards=rng.normal(size=800))).terms))
    assert sum(gained) <= 4  # of three searches at 1% each, about 2 are expected


def shrunken_design(seed=0, size=400):
    rng = np.random.default_rng(seed)
    x, codes = rng.normal(size=(size, 5)), rng.integers(6, size=size)
    actions = draw_categories(softmax(x[:, :3], axis=1), rng.random(size))
    blocks = Block(codes, 6, 0.05), Block(x, 0, 0.05)
    return Design(np.empty((size, 0)), actions, 3, blocks=blocks), np.c_[x, np.eye(6)[codes]]


def test_a_shrunken_softmax_is_scikit_learns():
    design, table = shrunken_design()
    expected = LogisticRegression(C=0.05, tol=1e-10).fit(table, design.targets).predict_proba(table)
    assert pytest.approx(expected, abs=1e-4) == solve(design).chances(slice(None)).T


def test_shrunken_doses_are_scikit_learns():
    design, table = shrunken_design()
    design = replace(design, targets=table[:, :1] + design.targets[:, None], outputs=1)
    expected = Ridge(1 / 0.05).fit(table, design.targets).predict(table)
    assert solve(design).predictor()(design).outputs.ravel() == pytest.approx(expected.ravel())


def test_repeated_contexts_are_fitted_once_and_count_as_copies():
    design, _ = shrunken_design()
    copies = np.arange(400) % 3 + 1
    rows = np.repeat(np.arange(400), copies)
    repeated = solve(design.at(rows))
    assert repeated.model.cells == 400 * 3
    assert repeated.log_prob() == pytest.approx(
        solve(design).log_prob(1.0 * copies)[rows], abs=1e-3
    )


@pytest.mark.parametrize("explores", [False, True])
def test_what_a_shrunken_fit_explains_is_how_it_moves_when_steps_are_reweighted(explores):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(6000, 3))
    log = chosen(x, 0.85 * softmax(2 * x, axis=1) + 0.05, rng) if explores else shops(rng)
    fit = selected(log).fit
    assert bool(fit.floor) == explores
    values = np.tanh(log.observations[:, 1]) * (log.actions == 0)
    nudge = 0.2 * np.tanh(fit.explained(values))
    moved = values @ (fit.log_prob(1 + nudge) - fit.log_prob(1 - nudge)) / 2
    assert moved == pytest.approx(fit.explained(values) @ nudge, rel=0.25)


def test_a_fit_that_cannot_keep_its_probabilities_gives_the_same_answer(monkeypatch):
    log = replace(many_items(np.random.default_rng(0)), behavior_logp=None)
    target = np.full((3000, 60), 1 / 60)
    kept = evaluate(log, target).recommended
    monkeypatch.setattr(penalised, "HELD_PROBABILITIES", 1000)
    found = evaluate(log, target).recommended
    assert found.value == pytest.approx(kept.value) and found.low < 29.5 < found.high


def test_a_shrunken_fit_widens_the_interval_for_the_bias_that_it_may_leave():
    covered = []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        shop = rng.integers(200, size=1500)
        risk = rng.normal(size=200)[shop]
        actions = 1 * (rng.random(1500) < expit(risk))
        log = one_step(1.0 * shop[:, None], actions, risk + actions + rng.normal(size=1500))
        found = evaluate(log, np.ones(1500, int)).recommended
        covered.append(found.low < 1 + risk.mean() < found.high)
    assert sum(covered) >= 11


@pytest.mark.slow
def test_text_of_many_levels_is_one_variable_and_its_holes_are_found():
    rng = np.random.default_rng(0)
    shop = rng.integers(300, size=9000)
    shop[:900] = 7
    risk = rng.normal(size=300)[shop]
    action = (rng.random(9000) < expit(0.5 * risk)) * (shop != 7)
    table = pl.DataFrame({"shop": np.char.add("s", shop.astype(str)), "action": 1 * action})
    table = table.with_columns(reward=risk + action + rng.normal(size=9000)).sample(
        fraction=1, shuffle=True, seed=0
    )
    log = read_log(table, one_step=True, obs="shop")
    assert Variables(log, Units.of(log)).observed == []
    nobody, everybody = (evaluate(log, np.full(9000, action)) for action in (0, 1))
    assert nobody.verdict == "ok" and nobody.recommended.low < risk.mean() < nobody.recommended.high
    assert everybody.verdict != "ok" and "shop=s7" in everybody.warnings[0]


def rough_logger(seed=0):
    """A table of its own decides, and nothing in the log can express that."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(3000, 2))
    risk = np.sin(500 * x[:, 0] * x[:, 1])
    log = binary(x, 1.2 * risk, rng)
    return replace(log, rewards=risk + log.actions + rng.normal(size=3000)), expit(1.2 * risk)


def test_the_fit_starts_from_logged_probabilities_that_know_more():
    report = evaluate(rough_logger()[0], np.ones(3000, int))
    assert report.method["terms"] == ["the logged probabilities"]
    assert report.verdicts == {"ris": "ok", "ois": "ok"}
    assert report.estimates["ris"]["wdr"].value == pytest.approx(1, abs=0.08)


def test_a_column_that_is_not_the_logged_actions_probability_is_no_start():
    log = replace(rough_logger()[0], behavior_logp=np.full(3000, np.log(0.8)))
    report = evaluate(log, np.ones(3000, int))
    assert report.method["terms"] == [] and report.verdict != "ok"


def test_logged_probabilities_do_not_lose_to_a_wrong_fit_with_many_parameters():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(4000, 40))
    risk = np.sin(500 * x[:, 0] * x[:, 1])
    log = chosen(x, softmax(np.outer(risk, [-0.33, 0, 0, 0, 0.33]), axis=1), rng)
    assert selected(log).fit.log_prob().sum() > log.behavior_logp.sum()
    report = evaluate(log, np.zeros(4000, int))
    assert (report.recommended.weights, report.verdict) == ("ois", "ok")


def test_a_target_that_is_the_logger_becomes_a_term_and_has_no_lift():
    log, chance = rough_logger()
    report = evaluate(replace(log, behavior_logp=None), np.c_[1 - chance, chance])
    assert report.method["terms"] == ["the target"]
    assert (report.verdict, report.decision) == ("ok", "unclear") and abs(report.lift.value) < 0.03


@pytest.mark.slow
def test_a_dose_of_0_is_an_action_of_its_own():
    log = replace(often_no_dose(np.random.default_rng(0), 8000), behavior_logp=None)
    doses, dose = log.actions[:, 0], stats.lognorm(0.4)
    log = replace(log, target_logp=np.log(np.where(doses > 0, 0.7 * dose.pdf(doses), 0.3)))
    report = evaluate(log)
    assert report.verdict == "ok" and "exactly 0" in report.warnings[0]
    assert report.recommended.low < 0.7 * dose.mean() < report.recommended.high
    assert "clipped" in " ".join(evaluate(log, fit="linear").warnings)


@pytest.mark.parametrize("as_column", [False, True])
@pytest.mark.parametrize("as_text", [False, True])
@pytest.mark.parametrize("unstocked", [0, 0.2])
def test_a_hole_that_is_spread_over_many_small_shops_is_flagged(unstocked, as_text, as_column):
    rng = np.random.default_rng(0)
    shop = rng.integers(200, size=6000)
    chances = np.ones((6000, 8))
    chances[:, 1] = (rng.random(200) >= unstocked)[shop]
    actions = draw_categories(chances / chances.sum(axis=1, keepdims=True), rng.random(6000))
    table = {"obs_shop": np.char.add("s", shop.astype(str)) if as_text else shop}
    table |= {"obs_x": rng.normal(size=6000), "action": actions, "reward": rng.normal(size=6000)}
    target = {"target_prob": 1.0 * (actions == 1)} if as_column else {"plan": np.ones(6000, int)}
    flags = {} if as_column else {"target_action": "plan"}
    report = evaluate(read_log(table | target, one_step=True, **flags))
    assert (report.verdict == "ok") == (not unstocked)
    assert any("levels of obs_shop never had" in w for w in report.warnings) == bool(unstocked)


@pytest.mark.parametrize("leaf", [2, 3])
def test_a_target_that_was_trained_on_the_log_is_not_ok_for_being_a_term(leaf):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(3000, 2))
    log = replace(binary(x, 0.3 * x[:, 0], rng), behavior_logp=None)
    good = log.rewards > np.median(log.rewards)
    tree = DecisionTreeClassifier(min_samples_leaf=leaf, random_state=0)
    report = evaluate(log, tree.fit(x[good], log.actions[good]).predict(x))
    assert report.method["terms"][0] == "the target"
    assert report.verdict == "caution" and "trained on these rows" in report.warnings[0]


@pytest.mark.parametrize("unit", [1, 100])
def test_doses_that_were_clipped_at_0_need_a_probability_there(unit):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(2000, 1))
    doses = unit * rng.normal(0.3 + 0.3 * x[:, 0]).clip(min=0)
    target = stats.norm(unit * (0.6 + 0.3 * x[:, 0]), unit)
    log = one_step(x, doses[:, None], rng.normal(doses > 0), target_logp=target.logpdf(doses))
    report = evaluate(log)
    assert report.verdict == "unreliable" and "as if clipped" in report.warnings[0]
    if unit > 1:  # only then can a probability be told from a density
        with_mass = np.where(doses > 0, log.target_logp, target.logcdf(0))
        assert "clipped" not in " ".join(evaluate(replace(log, target_logp=with_mass)).warnings)


def test_a_dose_of_0_is_kept_apart_over_several_steps_with_a_whole_target():
    log = often_no_dose(np.random.default_rng(0))
    log = replace(log, offsets=np.arange(1501) * 2, behavior_logp=None)
    doses = np.random.default_rng(1).normal(1.1, 0.2, (3000, 1))
    target = fit_behavior(replace(log, actions=doses), fit="linear")
    report = evaluate(log, target)
    assert report.method["terms"][0] == "a mass at 0"
    assert report.recommended.low < 2.2 < report.recommended.high


def test_shops_whose_few_users_were_randomised_whole_show_no_hole():
    rng = np.random.default_rng(0)
    user = np.repeat(np.arange(600), 10)
    table = {"user": user, "obs_shop": user // 3, "action": rng.integers(2, size=600)[user]}
    table |= {"reward": rng.normal(size=6000), "plan": np.ones(6000, int)}
    report = evaluate(read_log(table, one_step=True, target_action="plan", cluster="user"))
    assert report.verdict == "ok"


def test_a_number_that_only_lasts_through_an_episode_is_no_code():
    rng = np.random.default_rng(0)
    x = np.repeat(np.c_[rng.normal(size=400), rng.integers(50, size=400)], 4, axis=0)
    log = replace(binary(x, x[:, 0], rng), offsets=np.arange(401) * 4)
    assert [len(v.labels) for v in Variables(log, Units.of(log)).possible_codes] == [50]


@pytest.mark.parametrize("others", ["above", "below", "on both sides"])
def test_a_hole_among_the_few_rows_that_differ_from_a_usual_value_is_found(others):
    rng = np.random.default_rng(0)
    in_hole, spared = np.eye(40, dtype=bool)[:2, rng.integers(40, size=8000)]
    sizes = rng.lognormal(size=8000)
    balance = {"above": sizes, "below": -sizes, "on both sides": -sizes}[others] * in_hole
    if others == "on both sides":
        balance += sizes * spared
    actions = rng.integers(2, size=8000) * ~in_hole
    log = one_step(balance[:, None], actions, rng.normal(size=8000))
    report = evaluate(log, target_always=1)
    assert report.verdict != "ok" and "obs_0" in report.warnings[0]


def test_a_logged_probability_that_was_rounded_above_one_is_still_a_start():
    log = rough_logger()[0]
    rounded = replace(log, behavior_logp=np.r_[1e-7, log.behavior_logp[1:]])
    assert evaluate(rounded, target_always=1).method["terms"] == ["the logged probabilities"]


def test_a_crowded_fit_refuses_a_log_that_lacks_its_states():
    rng = np.random.default_rng(0)
    log = replace(greedy(rng, 600), states=rng.integers(30, size=600))
    policy = fit_behavior(log)
    assert policy.model.families
    with pytest.raises(ValueError, match="--state"):
        policy.score(replace(log, states=None))
    table = {"obs": log.observations, "action": log.actions, "reward": log.rewards}
    with pytest.raises(ValueError, match="never saw any of the log's states, such as 'new'"):
        policy.score(read_log(table | {"state": ["new"] * 600}, one_step=True))


@pytest.mark.parametrize("has_zeros", [False, True])
def test_a_fit_to_doses_refuses_a_log_of_labels(has_zeros):
    rng = np.random.default_rng(0)
    doses = rng.normal(size=(300, 2)).cumsum(axis=1).reshape(-1, 1)
    doses[: 100 * has_zeros] = 0
    log = Episodes(offsets=np.arange(301) * 2, actions=doses, rewards=np.zeros(600))
    with pytest.raises(ValueError, match="actions of another kind"):
        fit_behavior(log).score(replace(log, actions=np.zeros(600, int)))


def test_a_dose_that_is_often_0_can_be_solved_again_with_its_families():
    rng = np.random.default_rng(0)
    log = doses_by_shop(rng)
    log = replace(log, actions=log.actions * (rng.random((3000, 1)) < 0.7))
    selection = selected(log)
    assert {"a mass at 0", "obs_1 by level"} <= set(selection.terms)
    assert selection.model.solve(log).log_prob() == pytest.approx(selection.fit.log_prob())
