"""Row groups and long text, which decide what reading a Parquet or Arrow file takes."""

import json
import re

import numpy as np
import polars as pl
import pytest

from benchmarks.processes import peak_memory
from large_logs import OFFERS, batched, offers
from ris_lightning import evaluate, read_log
from ris_lightning.logs.batches import groups
from ris_lightning.logs.batches.groups import Span, densest_row_bytes, spans_of
from ris_lightning.logs.batches.survey import survey
from ris_lightning.logs.formats import footers
from ris_lightning.logs.formats.content import Content
from ris_lightning.logs.formats.footers import RowGroup, row_groups
from ris_lightning.memory import Budget, parsed_size
from support import RIS

FLAGS = "--one-step", "--target-action", "plan", "--max-memory"


def with_notes(rows, long=slice(None), width=2000):
    places = pl.int_range(pl.len())
    start, stop, _ = long.indices(rows)
    note = places.cast(str).str.pad_end(width, "x")
    is_long = places.is_between(start, stop, "left")
    return offers(rows).with_columns(note=pl.when(is_long).then(note).otherwise(pl.lit("")))


@pytest.mark.parametrize("compression", ["none", "zstd"])
def test_the_sizes_in_a_parquet_footer(compression, tmp_path):
    parquet = pytest.importorskip("pyarrow.parquet")
    path = tmp_path / "log.parquet"
    table = with_notes(2000, width=50).with_columns(tags=[1, 2], is_new=pl.col("day") > 1)
    parquet.write_table(table.to_arrow(), path, 120, compression=compression)
    stated = parquet.read_metadata(path)
    expected = [stated.row_group(at) for at in range(stated.num_row_groups)]
    found = row_groups(Content("log", path), 2000)
    assert [own[:2] for own in found] == [(g.num_rows, g.total_byte_size) for g in expected]


@pytest.mark.parametrize("compression", ["uncompressed", "lz4", "zstd"])
def test_the_sizes_in_an_arrow_file(compression, tmp_path):
    path = tmp_path / "log.arrow"
    with_notes(2500).write_ipc(path, compression=compression, record_batch_size=1000)
    found = row_groups(Content("log", path), 2500)
    assert [own.rows for own in found] == [1000, 1000, 500]
    assert [own.unpacked / own.rows for own in found] == pytest.approx([2072] * 3, 0.01)


@pytest.mark.parametrize("path", ["log.parquet", "log.arrow"])
@pytest.mark.parametrize("misread", [b"", b"\xff" * 99, b"\x1c" * 9999])
def test_a_footer_that_only_polars_understands_is_no_ground_for_refusal(path, misread, monkeypatch):
    offers().write_parquet("log.parquet", row_group_size=7000)
    offers().write_ipc("log.arrow", record_batch_size=7000)
    monkeypatch.setattr(footers, "_footer", lambda *_: misread)
    assert len(read_log(path, **OFFERS)) == 40_000
    assert evaluate(read_log(path, **OFFERS, lazy=True), max_memory="10MB").steps == 40_000


def test_the_rest_of_a_long_footer_is_taken_to_be_like_its_start(tmp_path, monkeypatch):
    offers().write_parquet(path := tmp_path / "log.parquet", row_group_size=400)
    every = row_groups(Content("log", path), 40_000)
    monkeypatch.setattr(footers, "MOST_PARSED_BYTES", 5000)
    found = row_groups(Content("log", path), 40_000)
    assert len(found) < len(every) / 5 and found[:-1] == every[: len(found) - 1]
    for size in ("rows", "in_memory"):
        totals = [sum(getattr(group, size) for group in own) for own in (found, every)]
        assert totals[0] == pytest.approx(totals[1], 0.01)


@pytest.mark.slow
@pytest.mark.parametrize("path", ["log.parquet", "log.arrow"])
def test_a_footer_that_is_too_large_for_the_budget_is_refused(ris, path):
    offers(15_000).write_ipc("log.arrow", record_batch_size=1)
    offers(12_000).write_parquet("log.parquet", row_group_size=1)
    done = ris("evaluate", path, *FLAGS, "50MB")
    done.refused(f"many row groups and columns, {path} needs about", "larger row groups")


@pytest.mark.slow
def test_large_arrow_batches_among_small_ones_keep_their_rows_and_places(monkeypatch):
    monkeypatch.setattr(groups, "LARGE_GROUP_SHARE", 0)
    monkeypatch.setattr(groups, "SMALL_GROUP_BYTES", 16e6)
    table = with_notes(40_000, slice(10_000, 30_000), width=500)
    table = table.with_columns(tags=pl.when(pl.int_range(pl.len()) > 25_000).then([1, 2]))
    table.write_ipc("log.arrow", record_batch_size=10_000)
    assert batched("log.arrow", OFFERS).logged_return == pytest.approx(table["reward"].mean())
    table = table.with_columns(table["reward"].scatter(27_000, float("inf")))
    table.write_ipc("log.arrow", record_batch_size=10_000)
    with pytest.raises(ValueError, match=r"row 27,?001"):
        batched("log.arrow", OFFERS)


def test_a_large_group_is_a_span_of_its_own():
    small, large = RowGroup(10, 1000, 1000), RowGroup(50, 10**8, 10**8)
    found = spans_of("log", [small, small, large, large, small], Budget.of("1GB"))
    assert [*found] == [
        Span(0, 20, False),
        Span(20, 50, True),
        Span(70, 50, True),
        (120, 10, False),
    ]


def test_the_densest_rows_count_unless_they_are_very_few():
    short = RowGroup(5000, 50_000, 0)
    assert densest_row_bytes([short, *[RowGroup(100, 70_000, 0)] * 20, short]) == 700
    assert densest_row_bytes([short, RowGroup(1, 10**6, 0), short]) == pytest.approx(1010, abs=1)


@pytest.mark.parametrize("long", [slice(30_000, None), slice(2000, 12_000)])
def test_the_survey_sees_long_text_wherever_it_begins(long):
    table = with_notes(40_000, long)
    table.write_parquet("log.parquet", row_group_size=2000)
    assert 0.9 < survey("log.parquet", (), None).row_bytes / (table.estimated_size() / 40_000) < 1.2


def test_the_survey_has_rows_of_a_column_that_begins_late():
    with_notes(200_000, slice(150_000, None), width=20).write_parquet("log.parquet")
    note = survey("log.parquet", (), None).table.columns[-1]
    assert np.mean(note.str.len_bytes().to_numpy()) == 5


def assert_keeps_within(path, budget):
    peak, printed = peak_memory(*RIS, "evaluate", path, *FLAGS, budget, "--json")
    assert peak * 2**20 < parsed_size(budget)
    assert json.loads(printed)["method"]["batches"]


@pytest.mark.slow
@pytest.mark.parametrize("path", ["log.parquet", "log.arrow"])
def test_one_group_of_long_text_is_refused_with_a_budget_that_is_enough(ris, path):
    table = with_notes(50_000)
    table.write_parquet("log.parquet", row_group_size=len(table))
    table.write_ipc("log.arrow", compression="zstd", record_batch_size=len(table))
    done = ris("evaluate", path, *FLAGS, "500MB")
    done.refused(f"largest row group in one piece, {path} needs about", "smaller row groups")
    assert_keeps_within(path, re.search(r"needs about (\d+ MB)", done.err)[1])


@pytest.mark.slow
def test_long_text_in_the_middle_of_a_file_keeps_within_the_budget():
    table = with_notes(200_000, slice(75_000, 125_000), width=5000)
    table.write_parquet("log.parquet", row_group_size=2000)
    assert_keeps_within("log.parquet", "500MB")
