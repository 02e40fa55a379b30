"""Nothing in a file, a folder or an archive is dropped unsaid."""

import json
import zipfile
from pathlib import Path

import h5py
import numpy as np
import polars as pl
import pytest
import xlsxwriter

from ris_lightning import read_log
from ris_lightning.origin import Ending

HEADER = "episode,action,reward\n"


def notes(log, doubtful=False):
    return " ".join(note.text for note in log.origin.notes if note.doubtful == doubtful)


def saved(files, folder="logs"):
    for name, text in files.items():
        Path(folder, name).parent.mkdir(parents=True, exist_ok=True)
        Path(folder, name).write_text(text)
    return folder


def zipped(files):
    with zipfile.ZipFile("logs.zip", "w") as archive:
        for name, text in files.items():
            archive.writestr(name, text)
    return "logs.zip"


def virtual(store, name, file, source, filled=3):
    layout = h5py.VirtualLayout((3,), "f8")
    layout[:filled] = h5py.VirtualSource(file, source, (3,))[:filled]
    store.create_virtual_dataset(name, layout)


def with_array(name, add):
    """A log of three steps, to which `add` gives one more array."""
    with h5py.File("other.h5", "w") as other:
        other["x"] = [7.0, 8, 9]
    with h5py.File("log.h5", "w") as store:
        store.update({"actions": [0, 1, 0], "rewards": [1, 2, 3], "a/x": [4.0, 5, 6]})
        store["a"].attrs["site"] = 3
        store["a/loop"] = h5py.SoftLink("/")
        store["metadata/other"] = h5py.ExternalLink("other.h5", "/")
        if name != "observations":
            store["observations"] = np.zeros((3, 1))
        add(store, name)
    return "log.h5"


WITHIN = {
    "soft link": lambda f, name: f.update({name: h5py.SoftLink("a/x")}),
    "second name": lambda f, name: f.update({name: f["a/x"]}),
    "virtual": lambda f, name: virtual(f, name, ".", "a/x"),
}
OUTSIDE = {
    "external link": lambda f, name: f.update({name: h5py.ExternalLink("other.h5", "x")}),
    "by way of one": lambda f, name: f.update({name: h5py.SoftLink("/metadata/other/x")}),
    "virtual": lambda f, name: virtual(f, name, "other.h5", "x"),
    "virtual by way of a link": lambda f, name: virtual(f, name, ".", "metadata/other/x"),
    "virtual with a hole": lambda f, name: virtual(f, name, ".", "a/x", filled=2),
    "raw file": lambda f, name: f.create_dataset(name, (3,), "f8", external=[("x.bin", 0, 24)]),
    "dangling": lambda f, name: f.update({name: h5py.SoftLink("/absent")}),
    "circle": lambda f, name: f.update({name: h5py.SoftLink(name)}),
}


@pytest.mark.parametrize("add", WITHIN.values(), ids=WITHIN)
def test_an_hdf5_link_within_the_file_is_read(add):
    log = read_log(with_array("observations", add), one_step=True)
    assert log.observations.ravel().tolist() == [4, 5, 6]
    assert "'a/x'" in notes(log) and "'site'" in notes(log) and not notes(log, doubtful=True)


@pytest.mark.parametrize("add", OUTSIDE.values(), ids=OUTSIDE)
def test_hdf5_data_from_elsewhere_is_refused_if_needed_and_else_doubtful(add):
    with pytest.raises(ValueError, match=r"'observations' .* Copy its data into this file"):
        read_log(with_array("observations", add), one_step=True)
    assert "'risk'" in notes(read_log(with_array("risk", add), one_step=True), doubtful=True)
    with pytest.raises(ValueError, match="'risk'"):
        read_log("log.h5", one_step=True, obs="observations,r*sk")


def test_arrays_of_other_lengths_are_named_and_a_feature_among_them_is_refused():
    arrays = {"action": np.arange(10) % 2, "reward": np.arange(10), "obs_0": np.arange(10)}
    np.savez("log.npz", **arrays, gamma=0.9, q=np.ones((2, 2)))
    assert "'gamma', 'q'" in notes(read_log("log.npz", one_step=True))
    np.savez("log.npz", **arrays, obs_1=np.arange(11))
    with pytest.raises(ValueError, match="'obs_1' has 11 rows, and the log 10"):
        read_log("log.npz", one_step=True)


@pytest.mark.parametrize("name", ["{key}_{number}", "data/demo_{number}/{key}"])
def test_arrays_for_each_episode(name):
    with h5py.File("log.h5", "w") as store:
        store.update({"columns": ["observations", "actions"], "num_episodes": 3})
        for number, steps in ((0, 2), (2, 1), (10, 3)):
            arrays = {
                "observations": np.arange(2.0 * steps + 2).reshape(-1, 2),
                "actions": np.zeros((steps, 1), int),
                "rewards": np.full((steps, 1), number) + np.arange(steps)[:, None],
                "terminated": number < 10,
            }
            store.update({name.format(key=key, number=number): a for key, a in arrays.items()})
    log = read_log("log.h5")
    assert log.returns().tolist() == [1, 2, 33]
    assert log.observations[:, 0].tolist() == [0, 2, 0, 0, 2, 4]
    assert log.origin.endings.tolist() == [Ending.ENDED, Ending.ENDED, Ending.TIME_LIMIT]
    assert "final observation" in notes(log)
    with h5py.File("log.h5", "a") as store:
        del store[name.format(key="actions", number=2)]
    with pytest.raises(ValueError, match=r"episode 2 .*'actions'"):
        read_log("log.h5")


def test_a_feature_that_is_added_to_d4rls_arrays_does_not_replace_them():
    log = {"observations": np.eye(2), "actions": [0, 1], "rewards": [1, 2], "obs_age": [3, 4]}
    assert read_log(log, one_step=True).observations.tolist() == [[3, 1, 0], [4, 0, 1]]


def test_the_time_limits_of_d3rlpy_1_end_episodes():
    arrays = {"observations": np.eye(4), "actions": [0] * 4, "rewards": [1, 2, 3, 4]}
    log = read_log(arrays | {"terminals": [0, 0, 0, 1], "episode_terminals": [0, 1, 0, 1]})
    assert log.origin.endings.tolist() == [Ending.TIME_LIMIT, Ending.ENDED]


@pytest.mark.parametrize("keep", [saved, zipped])
def test_rotated_files_are_all_read_oldest_first_and_the_rest_are_named(keep):
    files = {"events.log": "1,0,3\n", "events.log.1": "1,0,2\n", "events.log.2": "1,0,1\n"}
    files = {name: HEADER + row for name, row in files.items()}
    others = {"train.log": "episode 1 reward 3\ndone\n", "_old.csv": HEADER + "2,0,9\n"}
    log = read_log(keep(files | others))
    assert log.rewards.tolist() == [1, 2, 3]
    assert "'_old.csv', 'train.log'" in notes(log)
    with pytest.raises(ValueError, match=r"events\.log, line 3.*cut off"):
        read_log(keep(files | {"events.log": HEADER + "1,0,3\n1,0"}))


def test_a_log_file_is_known_by_its_columns():
    files = {"a.csv": HEADER + "1,0,1\n", "b.log": HEADER + "2,0,2\n", "c.log": "started\n"}
    assert read_log(saved(files)).rewards.tolist() == [1, 2]
    with pytest.raises(ValueError, match=r"b\.log, line 3"):
        read_log(saved({"b.log": HEADER + "2,0,2\n2,0"}))


def test_two_files_of_one_name_in_a_zip_are_refused():
    with pytest.raises(ValueError, match=r"more than one file named 'a\.csv'"):
        read_log(zipped({"a.csv": HEADER + "1,0,1\n", "./a.csv": HEADER + "2,0,1\n"}))


def test_a_linked_folder_is_read_once():
    saved({"a.csv": HEADER + "1,0,1\n"})
    Path("logs/more").symlink_to(Path(saved({"b.csv": HEADER + "2,0,2\n"}, "far")).resolve())
    Path("far/back").symlink_to(Path("logs").resolve())
    assert read_log("logs").rewards.tolist() == [1, 2]


def test_a_folder_above_the_log_is_a_column_only_if_it_is_named():
    folder = saved({"log.csv": HEADER + "1,0,1\n1,1,2\n"}, "step=100/v=2/day=3")
    for source in (folder, f"{folder}/log.csv", f"{folder}/*.csv"):
        assert read_log(source).origin.spare == ()
    other = saved({"log.csv": HEADER + "2,0,1\n"})
    assert read_log([folder, other]).origin.spare == ()
    assert read_log(folder, state="day").state_labels == ("3",)


def test_folders_within_the_log_are_columns():
    files = {f"state={s}/0.csv": f"{HEADER}{n},0,1\n" for n, s in enumerate(["a%2Fb", "c"])}
    folder = saved(files, "v=2")
    for source in (folder, "v=2/*/*.csv", [f"v=2/{name}" for name in files], zipped(files)):
        assert read_log(source).state_labels == ("c", "a/b")


@pytest.mark.parametrize("suffix", ["parquet", "csv", "ndjson"])
@pytest.mark.parametrize(
    ("first", "second", "count"),
    [
        ([True, False], [0, 1], 2),
        ([True, False], [0.0, 1.0], 2),
        (np.array([0.1, 0.2], np.float32), [0.1, 0.2], 2),
        ([2**60, 2**60 + 1], [0.0, 1.0], 4),
    ],
)
def test_files_of_different_types_share_their_labels(suffix, first, second, count):
    for name, actions in (("a", first), ("b", second)):
        getattr(pl.DataFrame({"action": actions, "reward": 1}), f"write_{suffix}")(name)
    assert len(read_log(["a", "b"], one_step=True, action_type="discrete").action_labels) == count


def workbook(results, sheets=("log",)):
    """Its column `state` holds formulas, which were saved with these results."""
    with xlsxwriter.Workbook("log.xlsx") as book:
        for name in sheets:
            sheet = book.add_worksheet(name)
            sheet.write_row("B2", ["action", "reward", "state", "comment"])
            for line, result in enumerate(results, 3):
                sheet.write_row(f"B{line}", [line % 2, line])
                sheet.write_formula(f"D{line}", f"=C{line}-3", value=result)
    return "log.xlsx"


@pytest.mark.parametrize(("results", "cell"), [(["", ""], "D3"), ([0, 0], "D3"), ([1, ""], "D4")])
def test_formulas_that_were_never_computed(results, cell):
    with pytest.raises(ValueError, match=f"'state' has formulas .* as in cell {cell}"):
        read_log(workbook(results), one_step=True)
    assert "'state' has formulas" in notes(read_log("log.xlsx", one_step=True, state="action"))


def test_a_name_that_a_sheet_repeats_is_refused_as_in_a_text_file():
    with xlsxwriter.Workbook("log.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write_row("A1", ["action", "reward", "reward"])
        sheet.write_row("A2", [0, 1, 5])
    with pytest.raises(ValueError, match="more than one column named 'reward'"):
        read_log("log.xlsx", one_step=True)


def test_computed_formulas_are_read_and_other_sheets_are_named():
    log = read_log(workbook([0, 1], ["Jan & Feb", "March"]), one_step=True)
    assert log.state_labels == ("0", "1")
    assert "'comment'" in notes(log) and "'March'" in notes(log, doubtful=True)


@pytest.mark.parametrize(("above", "doubtful"), [("A title\n\n", False), ("7,0,1\n", True)])
def test_rows_above_the_header_are_counted(above, doubtful):
    log = read_log(saved({"a.csv": f"{above}{HEADER}1,0,1\n"}))
    assert "1 row(s) above the header" in notes(log, doubtful)


@pytest.mark.parametrize(("first", "is_doubted"), [("partial", True), ("Total", False)])
def test_a_last_row_of_totals_is_doubtful(first, is_doubted):
    table = pl.DataFrame({"action": [first, "none", "Total"], "reward": [1, 2, 3]})
    table.write_csv("log.csv")
    table.write_excel("log.xlsx")
    for name in ("log.csv", "log.xlsx"):
        said = notes(read_log(name, one_step=True), doubtful=True)
        assert ("line 4 starts with 'Total'" in said) == is_doubted


def test_a_repeated_json_key_is_doubtful():
    log = read_log(saved({"a.json": '{"episode": 1, "action": 0, "reward": 1, "reward": 2}'}))
    assert "repeat 'reward'" in notes(log, doubtful=True)


def test_json_episodes_keep_their_own_fields():
    steps = [{"action": 0, "reward": 1}]
    records = [{"reward": 0, "steps": []}, {"reward": 5, "steps": steps}]
    log = read_log(saved({"a.json": json.dumps(records)}))
    assert log.origin.spare == ("record.reward",) and "1 record(s) have no steps" in notes(log)


@pytest.mark.parametrize(
    ("table", "phrase"),
    [
        ({"action": {"0": 0}, "reward": {"0": 1, "1": 2}}, "row 2, column 'action'"),
        ({"columns": ["action", "reward"], "data": [[0, 1], [0, 1, 2]]}, "row 2 of 'data'"),
    ],
)
def test_json_columns_of_unequal_length_are_refused(table, phrase):
    with pytest.raises(ValueError, match=phrase):
        read_log(saved({"a.json": json.dumps(table)}), one_step=True)


def test_what_rllib_batches_hold_besides_is_named():
    batch = {"type": "SampleBatch", "obs": [[0.5]], "actions": [0], "rewards": [1], "risk": [1]}
    first = batch | {"eps_id": [1], "extra": "packed", "shift": [2], "action_prob": [0.5]}
    files = {"a.json": json.dumps(first), "b.json": json.dumps(batch | {"eps_id": [2]})}
    said = notes(read_log(saved(files)))
    assert all(f"'{key}'" in said for key in ("extra", "shift", "risk", "action_prob"))
