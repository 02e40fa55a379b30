"""A column of times is read in one format, and never reorders the steps unsaid."""

from datetime import UTC, datetime, time, timedelta
from zoneinfo import ZoneInfo

import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ris_lightning import read_log
from support import notes


def read(steps, episodes=None):
    """Each step's reward is its row."""
    log = {"step": steps, "action": 0, "reward": list(range(len(steps)))}
    return read_log(log | {"episode": episodes or 0})


CERTAIN = {
    "summer time ends": ["2023-11-05 01:30 EDT", "2023-11-05 01:10 EST", "2023-11-05 01:40 EST"],
    "in Chicago": ["2023-11-05 01:30 CDT", "2023-11-05 01:10 CST"],
    "in London": ["29 Oct 2023 01:30 BST", "29 Oct 2023 01:10 GMT"],
    "date(1)": ["Sun Oct 29 02:30:00 CEST 2023", "Sun Oct 29 02:10:00 CET 2023"],
    "JavaScript": [
        "Sun Nov 05 2023 01:30:00 GMT-0400 (Eastern Daylight Time)",
        "Sun Nov 05 2023 01:10:00 GMT-0500 (Eastern Standard Time)",
    ],
    "Apache": ["05/Nov/2023:01:30:00 -0400", "05/Nov/2023:01:10:00 -0500"],
    "regions": ["2024-01-31 09:00 Europe/Paris", "2024-01-31 04:00 America/New_York"],
    "an unknown zone, far apart": ["2024-01-31 09:00 MEZ", "2024-06-30 04:00 MESZ"],
    "one unknown zone": ["2024-01-31 09:00 MEZ", "2024-01-31 09:01 MEZ"],
    "noon": ["1/31/2024 12:05 AM", "1/31/2024 11 am", "1/31/2024 12:05 PM", "1/31/2024 1:00 p.m."],
    "fractions": ["2024-01-31 10:00:00,25", "2024-01-31 10:00:00,5", "2024-01-31 10:00:01"],
    "months": ["11.2023", "12.2023", "01.2024"],
    "ordinals": ["May 2nd, 2024", "June 1st, 2024 at 9:00", "3rd of Sept. 2024"],
    "SAS": ["31DEC2023:23:00:00", "01JAN2024:01:00:00"],
    "Oracle": ["31-DEC-99 11.00.00.000000 AM", "31-DEC-99 01.00.00.000000 PM"],
    "joined files": ["2024-01-30", "31/01/2024", "2024-02-13T10:00"],
    "durations": ["0:10:00", "25:00:00", "100:00:00"],
    "weekdays": ["Mon 23:00", "Tue 09:00", "Wed 08:00"],
    "days before an event": ["day -10", "day -2", "day 0", "day 1"],
    "words that start like a month": ["decision 9", "decision 10"],
}


@pytest.mark.parametrize("steps", CERTAIN.values(), ids=CERTAIN)
def test_times_with_one_order_get_it_from_any_order_of_rows(steps):
    rows = list(range(len(steps)))
    assert read(steps).rewards.tolist() == rows
    backwards = read(steps[::-1])
    assert backwards.rewards.tolist() == rows[::-1]
    assert "another order" not in notes(backwards)


LIKELY = {
    "month-year": ["Dec-23", "Jan-24"],
    "year-month-day": ["24-01-31", "24-02-01"],
    "day-month-year": ["31.01.24", "01.02.24"],
    "times that pass midnight": ["23:55", "00:10"],
    "month-day across New Year": ["Dec 31 23:00:00", "Jan  1 01:00:00"],
    "weekday across a weekend": ["Sun 23:00", "Monday 09:00"],
    "day-month": ["30-Jan", "02-Feb"],
}


@pytest.mark.parametrize("form", LIKELY)
def test_the_choice_between_two_orders_is_said(form):
    log = read(LIKELY[form])
    assert log.rewards.tolist() == [0, 1]
    assert f"is read as {form}." in notes(log)


def test_typed_times_of_day_pass_midnight_too():
    assert read([time(23, 55), time(0, 10)]).rewards.tolist() == [0, 1]


def test_a_long_day_is_not_taken_for_a_night():
    log = read(["07:00", "21:00", "09:00", "10:00"], episodes=[0, 0, 1, 1])
    assert log.rewards.tolist() == [0, 1, 2, 3]


@pytest.mark.parametrize(
    ("steps", "phrase"),
    [
        (["24-02-01", "24-01-31"], "as day-month-year or as year-month-day"),
        (["00:10", "23:55"], "Give each time its date"),
        (["2023-10-29 02:30 MESZ", "2023-10-29 02:10 MEZ"], "zones are unknown"),
        (["2024-01-31 09:00 IST", "2024-01-31 05:00 UTC"], "several meanings"),
        (["2024-01-31 09:00", "2024-01-31 05:00-05:00"], "offset from UTC"),
        (["2024-12-01", "13/01/2024"], "year-day-month"),
        (["13/01/2024", "01/14/2024"], "not a date like the others"),
        (["2024-01-31 09:00", "10:00"], "'10:00' is not a date like the others"),
        (["59:50", "00:10"], "'59:50' is not a date"),
        (["-00:10", "-00:05"], "'-00:10' is not a date"),
        (["2024-01-31", "2024-02-30"], "'2024-02-30' is not a date"),
    ],
)
def test_times_with_no_clear_order_are_refused(steps, phrase):
    with pytest.raises(ValueError, match=phrase):
        read(steps)


def test_times_of_day_that_may_span_days_are_doubtful():
    log = read(["09:00", "17:00", "08:00"])
    assert [note.doubtful for note in log.origin.notes if "no full date" in note.text] == [True]


@pytest.mark.parametrize(
    ("day", "zone", "doubtful"), [("05", "", True), ("06", "", False), ("05", "Z", False)]
)
def test_local_times_on_the_night_that_clocks_go_back_are_doubtful(day, zone, doubtful):
    steps = [f"2023-11-{day} {clock}:00{zone}" for clock in ("00:30", "01:50", "01:10")]
    for column in (steps, pl.Series(steps).str.to_datetime()):
        assert ("clocks may have gone back" in notes(read(column))) == doubtful


def test_an_unused_clock_that_passes_midnight_does_not_run_backwards():
    log = read_log({"episode": 0, "at": ["23:55", "00:10"], "action": 0, "reward": [0, 1]})
    assert not log.origin.notes


FORMS = (
    "%y-%m-%d %H:%M%z", "%d/%m/%y %H:%M %Z", "%m/%d/%Y %I:%M %p %Z", "%a %b %d %H:%M:%S %Z %Y",
    "%a, %d %b %Y %H:%M:%S %z", "%Y%m%dT%H%M%S%z", "%H:%M %Z, %d %B %Y", "%d-%b-%y %H:%M GMT%z",
)  # fmt: skip


@settings(max_examples=25)
@given(
    form=st.sampled_from(FORMS),
    zone=st.sampled_from(["America/New_York", "Europe/Berlin", "Australia/Sydney"]),
    minutes=st.lists(st.integers(0, 90 * 24 * 60), min_size=2, max_size=8, unique=True),
)
def test_times_in_order_stay_so_or_are_refused(form, zone, minutes):
    moments = [datetime(2023, 10, 13, tzinfo=UTC) + timedelta(minutes=n) for n in sorted(minutes)]
    try:
        log = read([moment.astimezone(ZoneInfo(zone)).strftime(form) for moment in moments])
    except ValueError as refusal:
        assert "changes the order of the steps" in str(refusal)
    else:
        assert log.rewards.tolist() == list(range(len(minutes)))


def test_dates_that_are_stored_as_categories_may_be_shared_too():
    days = pl.Series(["2024-01-01", "2024-01-01", "2024-01-05"], dtype=pl.Categorical)
    assert notes(read(days)) == "1 step(s) share their time, and keep the order of the rows."
