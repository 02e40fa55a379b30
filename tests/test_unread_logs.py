"""`read_log` gives the log as it is then, or else notices that its files have changed."""

import shutil
from pathlib import Path

import polars as pl
import pytest

from large_logs import OFFERS, assert_within, offers, write_days
from ris_lightning import Episodes, evaluate, memory, read_log
from ris_lightning.logs.unread import UnreadLog

SOURCES = {
    "folder": lambda: "log",
    "glob": lambda: "log/*/*.parquet",
    "paths": lambda: sorted(Path("log").glob("*/*")),
    "frame": lambda: pl.scan_parquet("log", hive_partitioning=True).filter(pl.col("day") >= 0),
}
LAST_FILE = Path("log/day=3/part-0.parquet")


@pytest.fixture(autouse=True)
def table():
    write_days(table := offers(12_000))
    return table


@pytest.mark.parametrize("kind", SOURCES)
def test_a_log_that_the_free_memory_holds_is_read_at_once(kind, table, monkeypatch):
    monkeypatch.setattr(UnreadLog, "reading_bytes", lambda *_: 0.9e9)
    monkeypatch.setattr(memory, "free_memory", lambda: 1e9)
    with pytest.raises(ValueError, match="no column 'profit'"):
        read_log(SOURCES[kind](), reward="profit", **OFFERS)
    log = read_log(SOURCES[kind](), **OFFERS)
    shutil.rmtree("log")
    assert log.rewards.tolist() == table["reward"].to_list()


@pytest.mark.parametrize("kind", ["folder", "frame"])
def test_one_that_it_does_not_hold_is_left_for_batches(kind, monkeypatch):
    monkeypatch.setattr(memory, "free_memory", lambda: 2e6)
    log = read_log(SOURCES[kind](), **OFFERS)
    found = evaluate(log, max_memory="10MB")
    assert found.episodes == 12_000 and found.method["batches"] and "not read yet" in repr(log)
    with pytest.raises(ValueError, match=r"Reading .* needs about"):
        len(log)


def test_a_lazy_log_is_read_only_when_it_must_be(table):
    log = read_log(SOURCES["frame"](), lazy=True, **OFFERS)
    found = evaluate(log, max_memory="10MB")
    assert found.method["batches"] and "not read yet" in repr(log)
    assert len(log) == found.episodes and type(log) is Episodes
    assert_within(0.5, found.recommended, evaluate(log).recommended)
    assert type(read_log(table, lazy=True, **OFFERS)) is Episodes


@pytest.mark.parametrize("kind", ["folder", "glob", "paths"])
def test_an_unread_log_outlives_a_change_of_directory(kind, table, monkeypatch):
    Path("run[1]").mkdir()
    shutil.move("log", "run[1]")
    monkeypatch.chdir("run[1]")
    log = read_log(SOURCES[kind](), lazy=True, by="day", **OFFERS)
    monkeypatch.chdir("..")
    assert list(evaluate(log, max_memory="10MB").segments) == ["0", "1", "2", "3"]
    assert log.rewards.tolist() == table["reward"].to_list()


def test_a_lazy_frame_with_relative_paths_does_not(monkeypatch):
    log = read_log(SOURCES["frame"](), lazy=True, **OFFERS)
    monkeypatch.chdir("log")
    with pytest.raises(ValueError, match="needs absolute paths"):
        evaluate(log)


@pytest.mark.parametrize("kind", SOURCES)
@pytest.mark.parametrize("change", [Path.unlink, offers(100).drop("day").write_parquet])
@pytest.mark.parametrize("use", [evaluate, len])
def test_an_unread_log_whose_files_change_is_refused(kind, change, use):
    log = read_log(SOURCES[kind](), lazy=True, **OFFERS)
    change(LAST_FILE)
    with pytest.raises(ValueError, match=r"changed, added or removed: .*part-0.*read_log again"):
        use(log)
