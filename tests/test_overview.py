"""What a reader sees first, on the page and in the terminal."""

import re

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ris_lightning import compare, evaluate, read_log
from ris_lightning.reporting.numbers import number, percent, with_interval
from support import Page
from test_breakdowns import shop

HOSTILE = "<script>[red]\x1b[2J{{ x }}"


@pytest.mark.parametrize(
    ("estimate", "text"),
    [
        ((9.7612, 7.361, 12.04), "9.8 [7.4, 12.0]"),
        ((0.2821, 0.2343, 0.3291), "0.28 [0.23, 0.33]"),
        ((123456.7, 121011.0, 125999.0), "123,500 [121,000, 126,000]"),
        ((-0.001, -0.5, 0.5), "0.0 [-0.5, 0.5]"),
        ((2.51e-12, 1.27e-12, 3.93e-12), "2.5e-12 [1.3e-12, 3.9e-12]"),
        ((3.0, 3.0 - 3e-9, 3.0 + 3e-9), "3 [3, 3]"),
        ((70.8956, None, None), "70.9"),
        ((None, None, None), "-"),
    ],
)
def test_rounding(estimate, text):
    assert with_interval(dict(zip(("value", "low", "high"), estimate, strict=True))) == text


@pytest.mark.parametrize(
    ("share", "text"),
    [
        (-1e-17, "0%"), (1e-7, "<0.01%"), (0.004, "0.4%"), (0.5, "50%"), (0.996, "99.6%"),
        (0.9999, ">99.9%"), (1 - 1e-15, "100%"),
    ],
)  # fmt: skip
def test_only_none_and_all_look_like_them(share, text):
    assert percent(share) == text


def test_a_number_that_rounds_to_0_or_to_a_power_of_ten_is_written_plainly():
    assert [number(-0.0), number(9999.7), number(99.7, 2)] == ["0", "10,000", "100"]


def test_a_targets_name_cannot_add_a_row_to_a_table():
    table = shop()
    targets = {"a\nforged": np.ones(len(table), int), "b": np.zeros(len(table), int)}
    assert "\nforged" not in str(compare(table, targets))


@given(st.floats(-1e4, 1e4), st.floats(1e-3, 1e3), st.integers(-30, 30))
def test_rounding_moves_no_figure_by_much_of_the_margin(value, margin, power):
    exact = np.array([value, value - margin, value + margin]) * 10.0**power
    text = with_interval(dict(zip(("value", "low", "high"), exact.tolist(), strict=True)))
    shown = [float(part.replace(",", "")) for part in re.split(r" \[|, ", text.rstrip("]"))]
    assert shown == pytest.approx(exact, abs=0.15 * margin * 10.0**power, rel=0)


def test_the_answer_comes_first_and_the_estimators_are_folded():
    table = shop().with_columns(pl.col("reward") + pl.col("action")).rename({"reward": "profit"})
    log = read_log(table, reward="profit", by="state", metric="clicks,revenue/clicks")
    report = evaluate(log, target_always=1)
    html = report.to_html()
    parts = "it raises profit by", "--minimize", "action = 1", "rest", "revenue/clicks"
    for text in (" ".join(str(report).split()), Page(html[: html.index("<details")]).text):
        places = [text.index(part) for part in parts]
        assert places == sorted(places) and "wpdis" not in text[: places[-1]]
    assert "<details open" not in html and "wpdis" in html


def test_less_is_better_is_said_so():
    table = shop().select("episode", "state", "action", deaths=-pl.col("clicks") + 9)
    text = str(evaluate(read_log(table, reward="deaths"), target_always=1, minimize=True))
    assert text.startswith("The target is better than the logged policy: it lowers deaths by 0.")
    assert "Lower deaths is taken as better" in text and "or more, and" in " ".join(text.split())


def test_an_unreliable_answer_shows_no_number_for_the_target():
    report = evaluate(shop(rows=8).drop("clicks", "revenue"), target_always=1)
    html = report.to_html()
    for text in (str(report), Page(html[: html.index("<details")]).text):
        assert "cannot be evaluated" in text and "Log more" in " ".join(text.split())


def test_the_logged_value_allows_for_those_who_were_lost():
    rewards = [1.0, 1.0, 0.0, None, 1.0, 1.0, 0.0, None] * 50
    table = pl.DataFrame({"state": [0, 0, 1, 1] * 100, "action": [0] * 4 * 50 + [1] * 4 * 50})
    log = read_log(
        table.with_columns(reward=pl.Series(rewards)), one_step=True, blank_rewards="missing"
    )
    text = str(evaluate(log, target_always=1))
    assert "logged policy: 0.5" in text and "100 were not seen" in text


def test_users_labels_stay_text():
    table = shop().with_columns(
        group=HOSTILE + pl.col("state"), action=HOSTILE + pl.col("action").cast(str)
    )
    names = {name: f"{name} {HOSTILE}" for name in ("reward", "clicks", "group")}
    roles = dict(zip(("reward", "metric", "by"), names.values(), strict=True))
    log = read_log(table.rename(names).drop("revenue"), **roles)
    action = HOSTILE + "1"
    for result in (evaluate(log, target_always=action), compare(log, target_always=[action])):
        page = Page(result.to_html())
        assert "script" not in page.tags
        for text in (str(result), page.text):
            assert "\x1b" not in text and text.count("<script>[red]") >= 6


def test_without_intervals_it_says_why_there_is_no_decision():
    found = compare(shop(), target_always=[0, 1], resamples=0)
    for result in (found, found.targets["always 1"]):
        assert "no intervals" in " ".join(str(result).split()[:30])
