"""Work keeps within its budget, or is refused at once with what it would need."""

import json
import tracemalloc
from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from sklearn.linear_model import LogisticRegression

from benchmarks.processes import peak_memory
from large_logs import offers, visits, write_days
from ris_lightning import evaluate, fit_behavior, memory, read_log
from ris_lightning.checks.clusters import groupings_of
from ris_lightning.evaluation.batches.influences import column_keys, possible_clusters
from ris_lightning.logs.batches.base import Sizes
from studies.batched import in_batches
from support import RIS, random_log

FLAGS = "--one-step", "--target-action", "plan", "--max-memory", "10MB"


@pytest.mark.parametrize(
    ("given", "size"),
    [("2GB", 2e9), ("1.5 g", 1.5e9), ("512MiB", 2**29), (3e8, 3e8), ("4000000", 4e6)],
)
def test_sizes(given, size):
    assert memory.parsed_size(given) == size


@pytest.mark.parametrize("given", ["lots", "2", "-1GB", "", True, float("nan")])
def test_what_is_no_size(given):
    with pytest.raises(ValueError, match="--max-memory is a size"):
        evaluate(offers(100), max_memory=given)


def test_a_limit_on_a_group_above_the_process_counts(tmp_path, monkeypatch):
    for folder, limit in (("job", "900"), ("job/step", "max")):
        (tmp_path / folder).mkdir()
        (tmp_path / folder / "memory.max").write_text(limit)
        (tmp_path / folder / "memory.stat").write_text("anon 200\nfile 600\n")
    (tmp_path / "listing").write_text("1:cpu:/\n0::/job/step\n")
    monkeypatch.setitem(memory.CONTROL_GROUPS, "", (str(tmp_path), "memory.max", "anon"))
    assert memory._rooms_in_control_groups(tmp_path / "listing") == [700]


@pytest.mark.parametrize(
    "option", ["--fit mlp", "--q-fit dynamics", "--resamples 100", "--count plan"]
)
def test_an_option_that_needs_all_rows_is_refused_by_name(ris, option):
    write_days(offers())
    done = ris("evaluate", "log", *FLAGS, *option.split())
    done.refused(option.split()[0], "cannot be used on a log in batches", "needs about", "is 10 MB")


def test_so_are_the_forms_of_policy_and_fit_that_do():
    table = offers()
    table.with_columns(episode=pl.int_range(pl.len())).write_parquet("log.parquet")
    with pytest.raises(ValueError, match="A policy that is an array"):
        evaluate("log.parquet", np.full((len(table), 2), 0.5), max_memory="10MB")
    with pytest.raises(ValueError, match="A classifier as the fit"):
        evaluate("log.parquet", target_always=1, fit=LogisticRegression(), max_memory="10MB")


def test_with_no_budget_such_an_option_may_use_all_that_is_free(monkeypatch):
    log = read_log(offers(), one_step=True, target_action="plan")
    monkeypatch.setattr(memory, "free_memory", lambda: 100e6)
    assert evaluate(log).method["batches"]
    assert evaluate(log, resamples=4).method["batches"] is None
    monkeypatch.setattr(memory, "free_memory", lambda: 5e6)
    with pytest.raises(ValueError, match=r"--resamples cannot .* 5 MB is free"):
        evaluate(log, resamples=4)
    with pytest.raises(ValueError, match="Fitting this log needs about"):
        fit_behavior(log)


def test_a_format_that_must_be_read_whole_is_refused_with_a_remedy(ris):
    np.savez_compressed("log.npz", **{own.name: own.to_numpy() for own in offers()})
    ris("evaluate", "log.npz", *FLAGS).refused("Reading log.npz needs about", "Save it as Parquet")


def test_an_id_that_too_many_rows_share_is_refused(ris):
    write_days(visits(60_000).with_columns(episode=0).drop("step"))
    ris("evaluate", "log", "--max-memory", "10MB").refused("one episode's id", "needs about")


def test_training_is_refused_before_the_log_is_read(ris):
    write_days(offers())
    done = ris("train", "log", *FLAGS[:-1], "100MB")
    done.refused("Training on this log needs about", "--max-memory is 100 MB")


@pytest.mark.slow
@pytest.mark.parametrize(("features", "actions"), [(300, 2), (3, 900)])
def test_wide_logs_and_many_actions_keep_within_the_budget(features, actions):
    rng = np.random.default_rng(0)
    rows = 12_000
    table = pl.from_numpy(rng.normal(size=(rows, features)), [f"obs_{j}" for j in range(features)])
    taken = {name: rng.integers(actions, size=rows) for name in ("item_id", "plan")}
    table.with_columns(**taken, reward=rng.normal(size=rows)).write_parquet(
        "log.parquet", row_group_size=10_000
    )
    flags = *FLAGS[:-1], "600MB", "--action", "item_id", "--json"
    peak, printed = peak_memory(*RIS, "evaluate", "log.parquet", *flags)
    assert peak * 2**20 < 600e6
    assert json.loads(printed)["method"]["batches"]


def test_a_rule_that_ranks_the_rows_is_refused_in_batches():
    log = read_log(offers(20_000), one_step=True)
    with pytest.raises(ValueError, match="depends on the others cannot be used on a log in batch"):
        evaluate(log, lambda x: 1 * (x[:, 1] > np.quantile(x[:, 1], 0.7)), max_memory="10MB")


@pytest.mark.slow
def test_text_that_is_too_large_to_read_whole_goes_in_batches():
    visits(16_000).write_ndjson("log.jsonl")
    assert evaluate("log.jsonl", max_memory="200MB").method["batches"]


def test_one_long_cell_of_an_unused_column_does_not_lengthen_the_others():
    table = offers(5000).with_columns(note=pl.int_range(pl.len()).cast(str))
    table = table.with_columns(table["note"].scatter(7, "x" * 20_000))
    log = read_log(table, one_step=True, target_action="plan")
    tracemalloc.start()
    try:
        possible_clusters(log), column_keys(log, "note"), list(groupings_of(log))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 5000 * 20_000 / 10


def test_states_with_large_numbers_need_no_more_room_than_small_ones():
    rng = np.random.default_rng(0)
    log = replace(random_log([1] * 2000), observations=rng.normal(size=(2000, 2)), q=None, v=None)
    small, large = (
        evaluate(replace(log, states=scale * log.states), max_memory="2GB") for scale in (1, 10**6)
    )
    assert large.method["batches"] is None
    assert large.estimates["ris"]["wis"].value == pytest.approx(small.estimates["ris"]["wis"].value)


def long_episodes(episodes, steps=50):
    """Its target is far from the logger, whose two continuous actions are standard normal."""
    rng = np.random.default_rng(0)
    rows = episodes * steps
    names = [*(f"obs_{j}" for j in range(12)), "action_0", "action_1", "reward"]
    return pl.from_numpy(rng.normal(size=(rows, len(names))), names).with_columns(
        episode=np.arange(rows) // steps,
        target_logp=-((pl.col("action_0") - 1) ** 2 + pl.col("action_1") ** 2) / 2
        - np.log(2 * np.pi),
    )


@pytest.mark.parametrize("is_stored", [False, True])
def test_long_episodes_keep_no_room_for_terms_that_they_never_get(is_stored):
    table = long_episodes(1200)
    table.write_parquet("log.parquet")
    log = "log.parquet" if is_stored else read_log(table)
    report = evaluate(log, fit="linear", q_fit="none", max_memory="1GB")
    assert report.method["batches"] is None


def test_batches_say_that_they_learn_no_dynamics():
    log = read_log(long_episodes(100))
    report = in_batches(log, Sizes(2500, 2500, 2500), fit="linear", q_fit="none")
    assert report.verdict == "unreliable" and "a log in batches gets none" in report.warnings[-1]
