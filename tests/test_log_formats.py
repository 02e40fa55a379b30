"""Every way of saving a log gives the clean file's result."""

import gzip
import json
import random
import warnings
from pathlib import Path

import gymnasium
import h5py
import minari
import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from minari.data_collector import EpisodeBuffer

from ris_lightning import evaluate, load_policy, read_log
from ris_lightning.envs.tasks import make_task
from ris_lightning.episodes import step_arrays
from ris_lightning.logs.writing import SUFFIXES, write_log

HEADER = "episode,step,state,action,reward,target_prob,behavior_prob"
ROWS = [
    "1,0,0,1,1.5,0.25,0.5", "1,1,1,0,-2.25,0.75,0.5", "2,0,0,0,1200.5,0.75,0.5",
    "10,0,0,1,0.125,0.25,0.5", "10,1,1,1,3.0,0.25,0.5", "10,2,0,0,4.0,0.75,0.5",
]  # fmt: skip
CLEAN = "\n".join([HEADER, *ROWS]) + "\n"


def read(content, name="log.csv", **columns):
    Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_log(name, **columns)


def assert_same(found, expected):
    assert np.array_equal(found.offsets, expected.offsets)
    assert step_arrays(found).keys() == step_arrays(expected).keys()
    for name, column in step_arrays(expected).items():
        np.testing.assert_allclose(getattr(found, name), column, rtol=1e-14, err_msg=name)


def rewritten(change):
    """The clean file, with `change` applied to each row's list of cells."""
    return "\n".join([HEADER, *(",".join(change(row.split(","))) for row in ROWS)])


def test_the_clean_file():
    log = read(CLEAN)
    assert log.offsets.tolist() == [0, 2, 3, 6]
    assert log.returns().tolist() == [-0.75, 1200.5, 7.125]
    assert np.exp(log.target_logp[:2]) == pytest.approx([0.25, 0.75])


LABELLED = rewritten(
    lambda c: [f"é{c[0]}", c[1], ["été", "ñu"][int(c[2])], "ab"[int(c[3])], *c[4:]]
)
SPELLINGS = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 with no mark": CLEAN.encode("utf-16-le"),
    "gzip": gzip.compress(CLEAN.encode()),
    "Windows line ends": CLEAN.replace("\n", "\r\n"),
    "old Mac line ends": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "quoted decimal commas": rewritten(lambda c: [f'"{x.replace(".", ",")}"' for x in c]),
    "thousands marks": CLEAN.replace("1200.5", '"1,200.5"'),
    "percentages": CLEAN.replace(",0.75,", ",75%,").replace(",0.25,", ",25%,"),
    "spaces after commas": CLEAN.replace(",", ", "),
    "other headers": CLEAN.replace(HEADER, " " + HEADER.title().replace("_", " ")),
    "title rows": "Trial results, spring\nExported by the lab\n\n" + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n\n,,,,,,\n"),
    "index column": "\n".join([f",{HEADER}", *(f"{n},{row}" for n, row in enumerate(ROWS))]),
    "a first column like Parquet's mark": "PAR1," + CLEAN.replace("\n", "\n7,", len(ROWS)),
    "a long cell": "note," + CLEAN.replace("\n", f'\n"{"x" * 150_000}",', len(ROWS)),
    "trailing commas": CLEAN.replace("\n", ",\n"),
    "steps from 1": rewritten(lambda c: [c[0], str(int(c[1]) + 1), *c[2:]]),
    "integers as floats": rewritten(lambda c: [f"{x}.0" for x in c[:4]] + c[4:]),
    "text labels": LABELLED.replace("ñu", "ñandú"),
    "legacy code page": LABELLED.replace("ñu", "ñandú").encode("cp1252"),
}


@pytest.mark.parametrize("content", SPELLINGS.values(), ids=SPELLINGS)
def test_files_as_people_save_them(content):
    assert_same(read(content), read(CLEAN))


@pytest.mark.slow
@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.permutations(ROWS))
def test_rows_may_come_in_any_order(rows):
    assert_same(read("\n".join([HEADER, *rows])), read(CLEAN))


@pytest.mark.parametrize(
    ("text", "rewards"),
    [
        ('action,reward,cost\n0,"1,250","2,000.5"\n1,980,3\n', [1250, 980]),
        ("action;reward;cost\n0;1.250;2.000,5\n1;980;3\n", [1250, 980]),
        ("action\treward\tcost\n0\t1.250\t2.000,5\n1\t980\t3\n", [1250, 980]),
        ('action,reward\n0,"1,250"\n1,"3,000,000"\n', [1250, 3_000_000]),
        ("action\treward\thost\n0\t1.250\t192.168.100.200\n1\t980\t\n", [1.25, 980]),
        ('action,reward,cost,tags\n0,1.250,0.5,"1,2"\n1,980,3,4\n', [1.25, 980]),
    ],
)
def test_a_mark_parts_thousands_if_other_cells_show_that_it_does(text, rewards):
    assert read(text, one_step=True).rewards.tolist() == rewards


def test_interleaved_episodes_need_no_step_column():
    rows = [row.split(",") for row in [HEADER, *sorted(ROWS, key=lambda row: row.split(",")[1])]]
    assert_same(read("\n".join(",".join([row[0], *row[2:]]) for row in rows)), read(CLEAN))


def test_columns_may_have_other_names():
    renamed = CLEAN.replace(HEADER, "user,t,where,what,gain,new,old")
    names = dict(
        zip(HEADER.split(","), ["user", "t", "where", "what", "gain", "new", "old"], strict=True)
    )
    assert_same(read(renamed, **names), read(CLEAN))


def test_vector_columns_go_by_their_numbers():
    names = [f"obs_{n}" for n in range(12)]
    random.Random(0).shuffle(names)
    row = ",".join(name[4:] for name in names)
    log = read(f"episode,action,reward,{','.join(names)}\n0,1,1,{row}\n")
    assert log.observations.tolist() == [list(range(12))]


def test_several_columns_make_one_state_and_globs_pick_features():
    text = "ward,sex,x_a,x_b,action,reward\na,f,1,2,0,1\na,m,3,4,0,1\na,f,5,6,1,0\n"
    log = read(text, one_step=True, state="ward,sex", obs="x_*")
    assert [log.state_labels[state] for state in log.states] == ["a|f", "a|m", "a|f"]
    assert log.observations.tolist() == [[1, 2], [3, 4], [5, 6]]


@pytest.mark.parametrize("slip", ["Wait", "wait.", "ｗａｉｔ", "wa it"])
def test_labels_that_look_alike_are_named(capsys, slip):
    read(f"action,reward\nwait,1\ntreat,2\n{slip},3\n", one_step=True)
    assert f"'wait' (line 2) and {slip!r} (line 4) look alike" in capsys.readouterr().err


def test_a_policy_table_in_a_legacy_code_page_matches_a_log_in_utf_8():
    log = read("state,action,reward\nlégère,arrêt,1\nsévère,arrêt,2\n", one_step=True)
    table = "state;action;prob\nlégère;arrêt;0,5\nlégère;soin;0,5\nsévère;arrêt;1\n"
    Path("policy.csv").write_bytes(table.encode("cp1252"))
    assert np.exp(load_policy("policy.csv").log_prob(log)) == pytest.approx([0.5, 1])


def test_a_column_that_is_not_used_is_named(capsys):
    read(CLEAN.replace("behavior_prob", "propensity"))
    assert "Columns not used: 'propensity'" in capsys.readouterr().err


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize("name", ["singlepath", "lds"])
def test_a_written_log_reads_back(name, suffix):
    episodes = make_task(name).collect(40, seed=0)
    write_log(episodes, Path(f"log{suffix}"))
    assert_same(read_log(f"log{suffix}"), episodes)


def test_frames_and_arrays():
    clean = read(CLEAN)
    frame = pd.read_csv("log.csv")
    arrays = {name: column.to_numpy() for name, column in frame.items()}
    categories = frame.astype({"state": "category", "episode": "str"})
    for source in (frame, categories, pl.read_csv("log.csv"), arrays, frame.to_dict("list")):
        assert_same(read_log(source), clean)
    assert evaluate(frame).to_json() == evaluate("log.csv").to_json()


@pytest.mark.parametrize("drop", [True, False])
def test_a_named_pandas_index_counts_as_columns(drop):
    frame = pd.DataFrame({"episode": [7, 7], "step": [1, 0], "action": [0, 1], "reward": [2, 1]})
    assert read_log(frame.set_index("step", drop=drop)).rewards.tolist() == [1, 2]
    assert read_log(frame.set_index(["episode", "step"], drop=drop)).rewards.tolist() == [1, 2]


def test_lists_in_json_lines_and_parquet_are_vectors():
    steps = [{"episode": "a", "obs": [n, -n], "action": n % 2, "reward": 1} for n in range(3)]
    lines = read("\n".join(map(json.dumps, steps)), "log.jsonl")
    assert lines.observations.tolist() == [[0, 0], [1, -1], [2, -2]]
    pl.DataFrame(steps).write_parquet("log.parquet")
    assert_same(read_log("log.parquet"), lines)


def test_an_rllib_episode_may_span_batches():
    def batch(ids, times):
        return json.dumps({
            "type": "SampleBatch", "eps_id": ids, "t": times, "obs": [[t, 0.5] for t in times],
            "actions": [1] * len(ids), "rewards": [2.0] * len(ids), "action_prob": [0.5] * len(ids),
        })  # fmt: skip

    log = read(f"{batch([7, 7, 9], [0, 1, 0])}\n{batch([9, 9], [1, 2])}\n", "rllib.json")
    assert log.returns().tolist() == [4, 6]
    assert log.observations[:, 0].tolist() == [0, 1, 0, 1, 2]
    assert np.exp(log.behavior_logp) == pytest.approx(0.5)


@pytest.fixture
def minari_dataset(monkeypatch):
    """Written by Minari itself, with what went into it."""
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(Path.cwd()))
    env, buffers = gymnasium.make("CartPole-v1"), []
    env.action_space.seed(0)
    for seed in range(3):
        seen, steps = [env.reset(seed=seed)[0]], []
        while not (steps and steps[-1][2]):
            action = env.action_space.sample()
            observation, *outcome, _ = env.step(action)
            seen.append(observation)
            steps.append((action, *outcome))
        buffers.append(EpisodeBuffer(seed, seed, None, seen, *map(list, zip(*steps, strict=True))))
    with warnings.catch_warnings(action="ignore"):  # about the author and the like
        minari.create_dataset_from_buffers("poles-v0", buffers, env)
    observations = np.concatenate([buffer.observations[:-1] for buffer in buffers])
    return Path("poles-v0"), observations, np.concatenate([buffer.actions for buffer in buffers])


def test_a_minari_dataset(minari_dataset):
    folder, observations, actions = minari_dataset
    log = read_log(folder)
    assert len(log) == 3
    assert np.array_equal(log.observations, observations)
    assert np.array_equal(log.actions, actions)
    report = evaluate(folder, lambda seen, taken: np.full(len(taken), 0.5))
    assert report.logged_return == len(actions) / 3


def test_a_minari_dataset_that_would_run_code_is_refused(minari_dataset):
    path = minari_dataset[0] / "data/metadata.json"
    metadata = json.loads(path.read_text())
    del metadata["action_space"]
    path.write_text(json.dumps(metadata))
    with pytest.raises(ValueError, match="lacks the spaces"):
        read_log(minari_dataset[0])


def test_a_minari_dataset_is_read_whole_and_from_its_own_files(minari_dataset):
    with h5py.File(minari_dataset[0] / "data/main_data.hdf5", "a") as store:
        store["episode_3"] = store["episode_2"]
    with pytest.raises(ValueError, match="holds 4 episodes"):
        read_log(minari_dataset[0])
    with h5py.File(minari_dataset[0] / "data/main_data.hdf5", "a") as store:
        store["episode_0/infos/risk"] = h5py.ExternalLink("other.h5", "risk")
    with pytest.raises(ValueError, match="a link to another file"):
        read_log(minari_dataset[0])
