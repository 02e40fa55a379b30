"""Large logs as they are kept, and what is left behind when reading one fails."""

import bz2
import gzip
import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from large_logs import OFFERS, SIZES, WRITERS, assert_within, batched, offers, visits, write_days
from ris_lightning import evaluate, read_log
from ris_lightning.logs.formats import stretches
from ris_lightning.logs.formats.content import Content
from ris_lightning.logs.formats.detection import read_content
from support import RIS, wait_until

FLAGS = "--one-step", "--target-action", "plan", "--max-memory", "10MB"


@pytest.fixture(autouse=True)
def spill(tmp_path, monkeypatch):
    (folder := tmp_path / "spill").mkdir()
    monkeypatch.setenv("TMPDIR", str(folder))
    yield folder
    assert not list(folder.iterdir())


def assert_same_by_counts(source, **columns):
    whole = evaluate(read_log(source, **columns), fit="counts")
    found = batched(source, columns, fit="counts")
    assert (found.episodes, found.steps) == (whole.episodes, whole.steps)
    assert found.recommended.value == pytest.approx(whole.recommended.value, 1e-10)
    assert found.actions.keys() == whole.actions.keys()
    return found


@pytest.mark.slow
@pytest.mark.parametrize("kind", WRITERS)
def test_episodes_that_span_the_files_of_a_hive_folder(kind):
    folder = write_days(visits(6000), kind)
    Path(folder, "_SUCCESS").touch()
    found = assert_same_by_counts(folder, by="day")
    assert list(found.segments) == ["0", "1", "2", "3"]


@pytest.mark.slow
def test_files_of_mixed_formats_and_types_in_a_glob():
    first, second, third = visits(6000).iter_slices(6100)
    first.write_parquet("part-1.parquet")
    second.with_columns(pl.col("episode", "action").cast(float)).write_csv("part-2.csv")
    third.rename(str.upper).write_ndjson("part-10.jsonl")
    third.clear().write_parquet("part-11.parquet")
    assert_same_by_counts("part-*")


def test_episodes_that_only_flags_mark():
    table = visits(6000).sort("episode", "step").with_columns(day=pl.int_range(pl.len()) // 4001)
    table = table.with_columns(done=pl.col("step") == pl.col("step").max().over("episode"))
    assert_same_by_counts(write_days(table.drop("episode", "step")))


@pytest.mark.slow
def test_labels_that_first_appear_in_the_last_rows():
    table = visits(6000).with_columns(pl.col("action").cast(str))
    late = {"state": "vip", "action": "gift", "region": "abroad", "step": 0}
    late = table.tail(1).with_columns(
        episode=pl.lit(-1, int), **{k: pl.lit(v) for k, v in late.items()}
    )
    folder = write_days(pl.concat([table, late], how="vertical_relaxed"))
    found = assert_same_by_counts(folder, by="region")
    assert found.segments["abroad"].episodes == 1
    assert found.actions["gift"]["logged"] == pytest.approx(1 / found.steps)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["parquet", "jsonl"])
def test_a_feature_that_begins_late_and_a_level_that_does(kind):
    table = offers(30_000).with_columns(
        obs_2=pl.when(pl.col("day") > 1).then("obs_2"),
        obs_app=pl.when(pl.int_range(pl.len()) < 29_990)
        .then(pl.lit("old"))
        .otherwise(pl.lit("new")),
    )
    folder = write_days(table, kind)
    widths = set()

    def everyone(inputs):
        widths.add(inputs.shape[1])
        return np.ones(len(inputs), dtype=int)

    whole = evaluate(read_log(folder, one_step=True, by="obs_1"), everyone)
    found = batched(folder, {"one_step": True, "by": "obs_1"}, everyone, SIZES._replace(block=4000))
    assert widths == {6}
    assert_within(0.5, found.recommended, whole.recommended)
    assert [own.episodes for own in found.segments.values()] == pytest.approx([7500] * 4, 0.1)


@pytest.mark.parametrize(("kind", "where"), [("parquet", "row 8994"), ("csv.gz", "line 8995")])
def test_a_bad_row_is_named_by_its_file_and_its_row(ris, kind, where):
    table = offers()
    assert (table["day"][:39_001] == 3).sum() == 8994
    write_days(table.with_columns(table["reward"].scatter(39_000, float("inf"))), kind)
    ris("evaluate", "log", *FLAGS).refused(f"{where} of {Path('log/day=3/part-0')}", "'reward'")


def test_a_ragged_line_and_a_damaged_file_are_named(ris):
    write_days(offers(), "csv")
    path = Path("log/day=2/part-0.csv")
    path.write_text(path.read_text() + "1,2\n3,4,5,1,0,1\n")
    line = len(path.read_text().splitlines()) - 1
    ris("evaluate", "log", *FLAGS).refused(f"{path}, line {line}: 2 cell(s)")
    path.write_bytes(gzip.compress(offers().drop("day").write_csv().encode())[:-2000])
    ris("evaluate", "log", *FLAGS).refused(f"{path} is cut off")


@pytest.mark.slow
def test_the_command_gives_the_same_report_on_any_number_of_threads(ris, monkeypatch):
    write_days(offers())
    reports = []
    for threads in (1, 3):
        monkeypatch.setattr("ris_lightning.evaluation.sizing.MemoryPlan.threads", threads)
        done = ris("evaluate", "log", *FLAGS, "--json")
        reports.append(done.json())
    assert "read in batches" in done.err and reports[0] == reports[1]


@pytest.mark.slow
@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_spilled_files_are_removed_after_an_interruption(spill, stop):
    write_days(visits(100_000), "csv")
    command = [*RIS, "evaluate", "log", "--max-memory", "10MB"]
    driver = subprocess.Popen(
        command, preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)
    )
    wait_until(lambda: any(spill.glob("*/bucket*")), driver)
    os.kill(driver.pid, stop)
    assert driver.wait(timeout=60) == 130


@pytest.mark.slow
def test_a_full_disk_is_named(spill):
    write_days(visits(), "csv")
    limited = "import resource as r, runpy; r.setrlimit(r.RLIMIT_FSIZE, (9999, 9999)); "
    limited += "runpy.run_module('ris_lightning', run_name='__main__')"
    command = [sys.executable, "-B", "-c", limited, "evaluate", "log", "--max-memory", "10MB"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 2 and "Traceback" not in done.stderr
    assert f"cannot be spilled to {spill}" in done.stderr and "TMPDIR" in done.stderr


CELLS = st.sampled_from(["1", "2.5", "", "é", '"a,b"', '"two\nlines"', '"say ""no"""', " x"])


@given(
    rows=st.lists(st.tuples(CELLS, CELLS), min_size=20, max_size=60),
    ending=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    pack=st.sampled_from([bytes, gzip.compress, bz2.compress]),
    size=st.integers(48, 300),
)
def test_stretches_hold_what_the_whole_file_does(rows, ending, encoding, pack, size):
    lines = ["action,note,reward", *(f"{at},{a},{b}" for at, (a, b) in enumerate(rows))]
    raw = "\n".join(lines).replace("\n", ending).encode(encoding)
    named = encoding if encoding == "cp1252" else None
    whole = read_content(Content("log.csv", raw, named), {"action", "reward"})
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(stretches, "TOP_BYTES", 1)
        parts = list(
            stretches.text_tables(Content("log.csv", pack(raw), named), {"action", "reward"}, size)
        )
    assert pl.concat(pl.DataFrame(part.columns) for part in parts).equals(
        pl.DataFrame(whole.columns)
    )
    assert np.array_equal(np.concatenate([part.lines for part in parts]), whole.lines)


def assert_as_whole(source, columns, target=None):
    whole = evaluate(read_log(source, **columns), target)
    found = batched(source, columns, target)
    assert found.episodes == whole.episodes
    assert_within(1, found.recommended, whole.recommended)
    return found, whole


@pytest.mark.parametrize("odd", ["WEB", "2.5"])
def test_a_policy_gets_a_column_in_one_type_whichever_batch_has_its_odd_cell(odd):
    offers(20_000).with_columns(store=pl.Series(["1"] * 19_999 + [odd])).write_csv("log.csv")
    kinds = set()

    def target(*, columns):
        kinds.add(type(columns["store"][0]))
        return np.ones(len(columns["store"]), dtype=int)

    assert_as_whole("log.csv", {"one_step": True}, target)
    assert len(kinds) == 1


def test_a_number_stays_one_in_a_batch_where_it_is_mostly_a_word():
    rng = np.random.default_rng(0)
    is_unknown = rng.random(24_000) < np.repeat([0.7, 0.05, 0.05], 8000)
    ages = np.where(is_unknown, "unknown", rng.integers(18, 80, 24_000).astype(str))
    offers(24_000).with_columns(age=ages).write_csv("log.csv")
    assert_as_whole("log.csv", {"one_step": True, "obs": "age,obs_0"}, lambda x: 1 * (x[:, 0] < 40))


def test_a_time_of_day_stays_a_number_in_a_batch_that_has_few_of_them():
    clock = [f"{row // 1000:02}:{row % 1000 * 60 // 1000:02}" for row in range(24_000)]
    offers(24_000).with_columns(obs_clock=pl.Series(clock)).write_csv("log.csv")
    assert batched("log.csv", OFFERS, q_fit="none").episodes == 24_000


@pytest.mark.slow
def test_a_metric_that_seldom_varies_within_an_episode_is_added_up_in_every_batch():
    table = visits().with_columns(y=pl.col("w").log(), calls=1.0).drop("reward")
    table = table.with_columns(table["calls"].scatter(len(table) - 1, 2.0))
    found, whole = assert_as_whole(write_days(table), {"outcome": "y", "metric": "calls"})
    assert found.metrics["calls"].value == pytest.approx(whole.metrics["calls"].value)


def test_a_column_of_lists_that_grow():
    offers(20_000).with_columns(tags=pl.Series([[1]] * 19_999 + [[1, 2, 3]])).write_parquet(
        "log.pq"
    )
    assert_as_whole("log.pq", OFFERS)


@pytest.mark.slow
def test_long_ids_stay_apart_where_files_differ_in_their_type():
    table = visits(6000).with_columns(pl.col("episode") + 2**62)
    early, late = (table.filter((pl.col("episode") % 2) == side) for side in (0, 1))
    early.write_parquet("part-1.parquet")
    late.with_columns(pl.col("episode").cast(pl.UInt64) * 3).write_parquet("part-2.parquet")
    assert_same_by_counts("part-*")


@pytest.mark.parametrize("budget", ["2MB", "20GB"])
def test_a_null_byte_is_refused_as_in_a_whole_log(ris, budget):
    Path("log.csv").write_text(f"{offers(6000).write_csv()}\0")
    ris("evaluate", "log.csv", *FLAGS[:-1], budget).refused("log.csv is neither text nor")


def write_lines(path, table):
    """As loggers do, it leaves out the key of a blank."""
    rows = ({k: v for k, v in row.items() if v is not None} for row in table.iter_rows(named=True))
    Path(path).write_text("".join(f"{json.dumps(row)}\n" for row in rows))


def late(column):
    return pl.when(pl.int_range(pl.len()) > 5000).then(column)


@pytest.mark.parametrize("columns", [{"obs": "obs_0,age"}, {"by": "app"}])
def test_a_named_key_of_json_lines_that_begins_late(columns):
    write_lines("log.jsonl", offers(12_000).with_columns(age=late("obs_1"), app=late("day")))
    found, whole = assert_as_whole("log.jsonl", OFFERS | columns)
    assert (found.segments or {}).keys() == (whole.segments or {}).keys()


@pytest.mark.slow
def test_a_flag_of_json_lines_that_first_appears_late():
    table = visits(5000).sort("episode", "step")
    write_lines("log.jsonl", table.with_columns(left=late(pl.col("step") == 4)))
    assert_same_by_counts("log.jsonl", truncated="left")


def test_a_key_that_is_null_at_first_and_then_holds_objects(monkeypatch):
    monkeypatch.setattr("ris_lightning.evaluation.sizing.MemoryPlan.stretch_bytes", 1)
    table = offers(12_000).with_columns(
        user=late(pl.struct(age="obs_0", tags=pl.concat_list("obs_1")))
    )
    table.write_ndjson("log.jsonl")
    widths = set()

    def everyone(inputs):
        widths.add(inputs.shape[1])
        return np.ones(len(inputs), dtype=int)

    assert_as_whole("log.jsonl", {"one_step": True, "obs": "user"}, everyone)
    assert len(widths) == 1


@pytest.mark.parametrize("budget", ["2MB", "20GB"])
def test_a_key_that_no_line_or_only_one_file_has_is_refused_as_in_a_whole_log(ris, budget):
    offers(6000).write_ndjson("part-1.jsonl")
    flags = *FLAGS[:-1], budget, "--obs", "age"
    ris("evaluate", "part-*", *flags).refused("has no column 'age'")
    offers(6000).with_columns(age="obs_0").write_ndjson("part-2.jsonl")
    ris("evaluate", "part-*", *flags).refused("only one of them has 'age'")


def offers_with_values():
    """Their q and v are right for treating everyone."""
    gain = 1 + pl.col("obs_2") / 2
    return offers().with_columns(
        q=pl.col("obs_0") + pl.col("action") * gain, v=pl.col("obs_0") + gain
    )


@pytest.mark.slow
def test_a_log_s_own_q_and_v_serve_every_batch():
    table = offers_with_values()
    propensity = 1 / (1 + (0.3 * pl.col("obs_1") - 0.6 * pl.col("obs_0")).exp())
    table = table.with_columns(behavior_prob=(1 - pl.col("action") - propensity).abs())
    found, whole = assert_as_whole(write_days(table), OFFERS)
    assert found.method["q_fit"] == whole.method["q_fit"] == "columns"
    assert found.estimates["model"]["dm"].value == pytest.approx(table["v"].mean())
    for name in ("dr", "wdr"):
        assert found.estimates["ois"][name].value == pytest.approx(
            whole.estimates["ois"][name].value
        )


def test_q_and_v_are_refused_if_the_target_leaves_the_log_s_in_a_few_rows():
    table = offers_with_values()
    row = (table["action"] == 1).arg_true()[-3]
    folder = write_days(table.with_columns(table["obs_1"].scatter(row, 6.0)))

    def nearly_everyone(inputs):
        return 1 * (inputs[:, 1] < 6)

    with pytest.raises(ValueError, match="q and v are for another policy"):
        batched(folder, OFFERS, nearly_everyone)
    assert batched(folder, OFFERS, nearly_everyone, q_fit="none").verdict == "ok"


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_q_function_from_a_small_sample_is_not_called_biased(seed):
    offers(200_000, seed).write_parquet("log.parquet")
    found = batched("log.parquet", OFFERS, sizes=SIZES._replace(sample=1000, batch=50_000))
    assert "dm" in found.estimates["model"]
    assert not [text for text in found.warnings if "Q function alone" in text]
