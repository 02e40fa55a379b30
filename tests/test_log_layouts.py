"""One log gives one report, however its episodes, times, features and files are laid out."""

import bz2
import gzip
import io
import json
import lzma
import subprocess
import tempfile
import uuid
import zipfile
from datetime import timedelta
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ris_lightning import evaluate, read_log
from ris_lightning.logs import table
from ris_lightning.origin import Ending
from support import RIS, assert_same_numbers

CORE = ["state", "action", "reward", "target_prob"]


def sessions(seed=0, count=40):
    rng = np.random.default_rng(seed)
    lengths = np.r_[4, rng.integers(1, 5, count - 1)]
    frame = pd.DataFrame({"episode": np.repeat(np.arange(count), lengths)})
    steps = len(frame)
    action = rng.integers(2, size=steps)
    return frame.assign(
        step=frame.groupby("episode").cumcount(), state=rng.integers(2, size=steps), action=action,
        reward=rng.normal(3, 1, steps).round(2), target_prob=0.4 + 0.2 * action,
    )  # fmt: skip


def flagged(frame):
    return frame.assign(done=frame["episode"] != frame["episode"].shift(-1))


def padded(frame, **filling):
    grid = pd.MultiIndex.from_product(
        [frame["episode"].unique(), range(4)], names=frame.columns[:2]
    )
    return flagged(frame).set_index(["episode", "step"]).reindex(grid).fillna(filling).reset_index()


def with_final_rows(frame):
    finals = frame.groupby("episode", as_index=False)["step"].max().assign(state=1)
    return pd.concat([frame, finals.assign(step=finals["step"] + 1)])


def dated(frame, form):
    when = pd.Timestamp("2031-12-13") + pd.to_timedelta(frame["step"] * 17 + frame["episode"], "D")
    return frame.assign(step=when.dt.strftime(form) if form else when)[::-1]


def saved(name, content):
    Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return name


def in_folder(frame):
    Path("parts").mkdir()
    Path("parts/_SUCCESS").touch()
    for number in range(11):
        cut = slice(len(frame) * number // 11, len(frame) * (number + 1) // 11)
        frame[cut].drop(columns="step").to_csv(f"parts/part-{number}.csv", index=False)
    return "parts"


def zipped(frame):
    with zipfile.ZipFile("log.dat", "w") as archive:
        archive.writestr("__MACOSX/._log.csv", "\0")
        archive.writestr("log.csv", frame.to_csv(index=False))
    return "log.dat"


def as_hdf5(frame):
    names = {"state": "observations", "action": "actions", "reward": "rewards", "done": "terminals"}
    with h5py.File("log.h5", "w") as store:
        store["metadata/policy/weight"] = np.ones((3, 3))
        for name in [*CORE, "done"]:
            store[names.get(name, name)] = flagged(frame)[name].to_numpy()
    return "log.h5"


def by_polars(method, frame, **options):
    getattr(pl.from_pandas(frame), method)(file := io.BytesIO(), **options)
    return saved("log.csv", file.getvalue())


def rllib(frame, **columns):
    batch = {"eps_id": "episode", "t": "step", "actions": "action", "rewards": "reward"}
    batch = {theirs: frame[ours].tolist() for theirs, ours in batch.items()} | columns
    batch |= {"obs": np.eye(2)[frame["state"]].tolist(), "target_prob": list(frame["target_prob"])}
    batch |= {"terminateds": flagged(frame)["done"].tolist()}
    wrapped = {"type": "MultiAgentBatch", "policy_batches": {"default_policy": batch}}
    return saved("output.json", json.dumps(wrapped))


def by_episode(frame):
    return [{"steps": part[CORE].to_dict("records")} for _, part in frame.groupby("episode")]


LAYOUTS = {
    "timestamps": lambda f: dated(f, None),
    "ISO with a zone": lambda f: dated(f, "%Y-%m-%dT%H:%M:%S+02:00"),
    "day first": lambda f: dated(f, "%d/%m/%Y"),
    "month first": lambda f: dated(f, "%m/%d/%y %I:%M %p"),
    "month names": lambda f: dated(f, "%b %d, %Y"),
    "periods": lambda f: f.assign(step=pd.Period("2031Q3") + f["step"].to_numpy())[::-1],
    "durations": lambda f: f.assign(step=pd.to_timedelta(f["step"], "h"))[::-1],
    "years": lambda f: f.assign(step=2011 + 2 * f["step"])[::-1],
    "words": lambda f: f.assign(step=[f"visit {8 + step}" for step in f["step"]])[::-1],
    "flags alone": lambda f: flagged(f)[[*CORE, "done"]],
    "flags and steps": lambda f: flagged(f).drop(columns="episode"),
    "one id for all": lambda f: flagged(f).assign(episode=7),
    "one id and no steps": lambda f: flagged(f).assign(episode=7).drop(columns="step"),
    "padding": lambda f: padded(f, state=0, action=0, reward=0, target_prob=1, done=True),
    "blank padding": padded,
    "padding with no ids": lambda f: padded(f, reward=0, done=True)[[*CORE, "done"]],
    "final observations": with_final_rows,
    "UUIDs": lambda f: f.assign(episode=[uuid.UUID(int=n) for n in f["episode"]]),
    "money": lambda f: f.assign(reward=[f"${r}" if r >= 0 else f"(${-r})" for r in f["reward"]]),
    "placeholder": lambda f: f.assign(behavior_prob=1),
    "lone values": lambda f: {**f, "gamma": 0.9, "name": "run"},
    "folder": in_folder,
    "glob": lambda f: in_folder(f) + "/part-*",
    "repeated header": lambda f: saved("a", f[:9].to_csv(index=False) + f[9:].to_csv(index=False)),
    "bz2": lambda f: saved("a.txt", bz2.compress(f.to_csv().encode())),
    "xz": lambda f: saved("a", lzma.compress(f.to_json(orient="records", lines=True).encode())),
    "zip": zipped,
    "xlsx": lambda f: by_polars("write_excel", f, position="B3"),
    "Feather": lambda f: by_polars("write_ipc", f),
    "Parquet": lambda f: by_polars("write_parquet", f),
    "JSON array": lambda f: saved("a.json", f.to_json(orient="records", indent=1)),
    "JSON columns": lambda f: saved("a.json", f.to_json()),
    "JSON rows by index": lambda f: saved("a.json", f.to_json(orient="index")),
    "JSON episodes": lambda f: saved("a.json", json.dumps(by_episode(f))),
    "D4RL": as_hdf5,
    "RLlib": rllib,
}


def doubts(log):
    return " ".join(note.text for note in log.origin.notes if note.doubtful)


def numbers(log):
    report = evaluate(log, fit="counts", resamples=4).to_dict()
    return {key: report[key] for key in ("episodes", "steps", "estimates", "verdict")}


@pytest.mark.parametrize("layout", LAYOUTS.values(), ids=LAYOUTS)
@settings(max_examples=3)
@given(seed=st.integers(0, 1000))
def test_one_log_gives_one_report_in_every_layout(layout, seed):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tempfile.mkdtemp(dir="."))
        assert_same_numbers(numbers(layout(sessions(seed))), numbers(sessions(seed)))


@pytest.mark.slow
def test_standard_input_and_several_paths(ris):
    frame = sessions()
    command = [*RIS, "evaluate", "-", "--json"]
    piped = json.loads(
        subprocess.check_output(command, input=gzip.compress(frame.to_csv().encode()))
    )
    frame[:30].to_csv("a.csv", index=False)
    frame[30:].to_parquet("b.parquet", index=False)
    both = ris("evaluate", "a.csv", "b.parquet", "--json").json()
    assert piped["estimates"] == both["estimates"] == evaluate(frame).to_dict()["estimates"]


def test_dates_that_could_be_read_two_ways_are_refused_only_if_the_order_changes():
    log = {"episode": [0, 0], "action": [0, 1], "reward": [1, 2]}
    assert read_log({**log, "step": ["03/02/2031", "01/02/2031"]}).rewards.tolist() == [2, 1]
    with pytest.raises(ValueError, match="day-first or month-first"):
        read_log({**log, "step": ["01/02/2031", "02/01/2031"]})


def test_a_named_step_may_have_gaps_and_discounts_by_position():
    log = {"episode": [0, 0], "step": [5, 0], "action": [0, 1], "reward": [4, 1]}
    assert read_log(log, step="step").returns(0.5).tolist() == [3]


@pytest.mark.parametrize(
    ("log", "phrase"),
    [
        (dated(sessions(), None).rename(columns={"step": "when"}), "runs backwards"),
        (sessions().assign(reward=lambda f: f["episode"] % 2), "--outcome reward"),
        (sessions().assign(done=lambda f: f["episode"] % 2), "flag only the last row"),
        (with_final_rows(flagged(sessions())).fillna({"reward": 9}), "move each flag down"),
    ],
)
def test_a_likely_misreading_is_never_ok(log, phrase):
    report = evaluate(log)
    assert report.verdict != "ok" and phrase in " ".join(report.warnings)


def test_an_outcome_is_earned_once_wherever_it_is_written():
    frame = flagged(sessions()).assign(reward=lambda f: 1.0 + f["episode"] % 2)
    on_last, on_first = (frame["reward"].where(at) for at in (frame["done"], frame["step"] == 0))
    expected = on_last.fillna(0).tolist()
    for column in (frame["reward"], on_last, on_first):
        assert read_log(frame.assign(won=column), outcome="won").rewards.tolist() == expected
    assert read_log(frame.assign(reward=on_last)).rewards.tolist() == expected
    with pytest.raises(ValueError, match="outcomes of both"):
        read_log(sessions(), outcome="reward")


def test_each_episode_keeps_how_it_stopped():
    log = {"user": list("aabbbcdd"), "day": 1, "action": [0] * 8, "reward": np.arange(8)}
    log |= {"dead": [0, 1, 0, 0, 0, 0, 0, 0], "timeouts": [0] * 7 + [1], "terminal": ["T2"] * 8}
    found = read_log(log, episode="user,day", done="dead").origin.endings
    assert found.tolist() == [Ending.ENDED, Ending.TIME_LIMIT, Ending.CUT, Ending.TIME_LIMIT]


def test_a_sequential_log_with_no_ids_is_not_steered_to_one_step():
    with pytest.raises(ValueError, match="--done") as refusal:
        read_log(sessions().drop(columns="episode"))
    assert "--one-step would give a wrong answer" in str(refusal.value)


def test_text_booleans_and_blanks_become_features_and_are_counted():
    text = (
        "age,ward,smokes,action,reward\n30,a,true,0,1\n,b,False,1,1\n50,,TRUE,1,1\nNA,a,true,0,1\n"
    )
    log = read_log(saved("log.csv", text), one_step=True, obs="age,ward,smokes")
    rows = [[30, 0, 1, 0, 0, 1], [40, 1, 0, 1, 0, 0], [50, 0, 0, 0, 1, 1], [40, 1, 1, 0, 0, 1]]
    assert log.observations.tolist() == rows
    notes = evaluate(log, np.full(4, 0.5)).method["notes"]
    assert "2 blank cell(s) of 'age'" in notes[0]
    with pytest.raises(ValueError, match="'5O' is not a number"):
        read_log(saved("log.csv", text.replace("NA", "5O")), one_step=True, obs="age")


def test_whole_doses_are_continuous_and_item_ids_are_not():
    rng = np.random.default_rng(0)

    def discrete(actions):
        return read_log({"action": actions, "reward": rng.random(3000)}, one_step=True).discrete

    assert not discrete(rng.normal(200, 30, 3000).astype(int))
    assert discrete(rng.integers(150, size=3000)) and discrete(rng.zipf(1.5, 3000) % 150)


def test_columns_of_any_type_may_be_unused_or_be_ids():
    frame = sessions()
    ids, base = frame["episode"].to_numpy(), pl.from_pandas(frame)
    odd = [
        ids.astype("datetime64[s]"),
        pl.Series([timedelta(days=int(n)) for n in ids]),
        pl.Series([2**70 + int(n) for n in ids], dtype=pl.Int128),
        pl.Series([uuid.UUID(int=2**127 + int(n)).bytes for n in ids]),
        pl.Series([uuid.UUID(int=int(n)) for n in ids], dtype=pl.Object),
        pd.Series(pd.Period("2031-01") + ids),
    ]
    for column in odd:
        for name in ("spare", "episode"):
            found = read_log({**base.to_dict(), name: column})
            assert sorted(found.returns()) == pytest.approx(sorted(read_log(frame).returns()))
    frame.assign(episode=[uuid.UUID(int=n) for n in ids.tolist()]).to_parquet("log.parquet")
    assert len(read_log("log.parquet")) == 40
    zoned = pd.to_datetime(frame["episode"].where(frame["episode"] != 3), unit="D", utc=True)
    with pytest.raises(ValueError, match="empty"):
        read_log(frame.assign(episode=zoned))


def test_a_table_matches_truth_values_in_any_spelling():
    log = read_log(saved("a", "state,action,reward\ntrue,TRUE,1\nfalse,FALSE,2\n"), one_step=True)
    rule = {"state": [True, False], "action": [True, True]}
    assert evaluate(log, rule).estimates["ris"]["wis"].value == 1


def test_rllibs_quirks():
    frame = sessions()
    zeros, halves = [0.0] * (len(frame) - 1), [0.5] * (len(frame) - 1)
    log = read_log(rllib(frame[1:], action_logp=zeros, action_prob=halves))
    assert len(log) == 39 and np.exp(log.behavior_logp) == pytest.approx(0.5)
    scaled = evaluate(rllib(frame.assign(action=frame["reward"] / 9)))
    assert scaled.verdict != "ok" and "scaled to [-1, 1]" in " ".join(scaled.warnings)


@pytest.mark.parametrize(
    ("content", "phrase"),
    [
        (b"1:2:0.4 | a c\n3:0.5:0.2 | b d\n", "Vowpal Wabbit"),
        (b"shared |User time=morning\n0:-1:0.5 |Action a=1\n", "Vowpal Wabbit"),
        (b'{"_label_cost": -1, "c": {}}\n', "Vowpal Wabbit"),
        (b"\x80\x04K\x01.", "a pickle"),
        (b"SQLite format 3\0", "SQLite"),
        (b"0.5,1,0.25\n0.5,0,0.75\n", "has no header"),
    ],
)
def test_a_valid_file_that_is_not_read_is_named(ris, content, phrase):
    done = ris("evaluate", saved("log", content))
    done.refused(phrase)
    assert "damaged" not in done.err


@pytest.mark.parametrize("module", [gzip, bz2, lzma, zipfile])
def test_a_file_that_expands_past_the_limit_is_refused(ris, monkeypatch, module):
    monkeypatch.setattr(table, "MOST_BYTES", 10**6)
    if module is zipfile:
        with zipfile.ZipFile("log", "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr("a.csv", "0" * 2 * 10**6)
    else:
        saved("log", module.compress(b"0" * 2 * 10**6))
    ris("evaluate", "log").refused("the limit is 1,000,000")


def test_a_full_disk_gets_one_line_that_names_the_file(ris, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", full)
    ris("collect", "--env", "singlepath", "--out", "log.parquet").refused("log.parquet: No space")


def test_a_config_may_be_utf_16(ris):
    Path("a.yaml").write_text("env: singlepath\nmodel:\n  hidden_units: 7\n", encoding="utf-16")
    assert "hidden_units: 7" in ris("train", "-c", "a.yaml", "--print_config").succeeded().out


def test_features_called_q_and_v_are_not_a_models_values():
    log = {"action": [0, 1], "reward": 1, "q": [1, 2], "v": [3, 4]}
    assert read_log(log, one_step=True).v.tolist() == [3, 4]
    assert read_log(log, one_step=True, obs="q,v", q="q").v.tolist() == [3, 4]
    assert read_log(log, one_step=True, obs="q,v").v is None
    del log["q"]
    assert read_log(log, one_step=True).origin.spare == ("v",)
    with pytest.raises(ValueError, match="no column 'q'"):
        read_log(log, one_step=True, v="v")


def test_a_copied_outcome_is_doubted_in_a_few_counted_rows_too():
    log = {"episode": [0, 0, 1, 1], "action": 0, "reward": [0, 0, 1, 1], "n": 500}
    assert "--outcome reward" in doubts(read_log(log, count="n"))
