"""Stata, SAS, SPSS, R and Arrow files give the plain table's result, and keep what they add."""

import gzip
import struct
import sys
from datetime import date, datetime
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest
import rdata
from rdata.conversion.to_r import ConverterFromPythonToR
from rdata.unparser import unparse_file

from ris_lightning import evaluate, read_log
from ris_lightning.episodes import step_arrays
from ris_lightning.errors import InputError
from ris_lightning.logs.cells import joint_labels
from ris_lightning.logs.sources import open_table
from ris_lightning.logs.value_labels import in_codes_of

LOG = pd.DataFrame(
    {
        "episode": [1, 1, 2, 2, 3, 3],
        "step": [0, 1, 0, 1, 0, 1],
        "action": [0, 1, 1, 0, 1, 1],
        "reward": [0, 1, 1, 0, 0, 1],
        "obs_0": [1, 2, 3, 3, 1, 2],
        "rule": [1, 1, 0, 0, 1, 0],
        "q": [0.1, 0.2, 0.3, 0.4, 0.5, 0.6],
        "v": [0.5, 0.25, -1.5, 2.0, 0.0, 1.0],
    }
)
ARMS = {0: "placebo", 1: "drug"}


def write_arrow(frame, name, new=pa.ipc.new_file, **options):
    table = pa.Table.from_pandas(frame)
    with new(name, table.schema, options=pa.ipc.IpcWriteOptions(**options)) as writer:
        writer.write_table(table, max_chunksize=4)


WRITERS = {
    "dta": pyreadstat.write_dta,
    "old dta": lambda frame, name: frame.to_stata(name, write_index=False, version=114),
    "sav": pyreadstat.write_sav,
    "zsav": lambda frame, name: pyreadstat.write_sav(frame, name, compress=True),
    "xpt": pyreadstat.write_xport,
    "old xpt": lambda frame, name: pyreadstat.write_xport(frame, name, file_format_version=5),
    "rds": lambda frame, name: rdata.write_rds(name, frame),
    "ascii rds": lambda frame, name: rdata.write_rds(name, frame, file_format="ascii"),
    "rda": lambda frame, name: rdata.write_rda(name, {"log": frame, "n": 3}, compression="xz"),
    "arrow": lambda frame, name: write_arrow(frame, name, compression="zstd"),
    "arrow stream": lambda frame, name: write_arrow(frame, name, pa.ipc.new_stream),
}
labelling = pytest.mark.parametrize("write", [pyreadstat.write_dta, pyreadstat.write_sav])


def cells(name, encoding=None):
    return {column.name: column.to_list() for column in open_table(name, [], encoding).columns}


def notes(log):
    return " ".join(note.text for note in log.origin.notes)


def features(log):
    return [feature.level for feature in log.origin.features]


def replace_bytes(name, old, new):
    raw = Path(name).read_bytes()
    assert old in raw and len(old) == len(new)
    Path(name).write_bytes(raw.replace(old, new))


def write_r_column(values, **attributes):
    """A frame of one column x, with the attributes that R or haven would give it."""
    converter = ConverterFromPythonToR()
    column = converter.convert_to_r_object(np.asarray(values))
    column.attributes = converter.convert_to_r_attributes(attributes)
    column.info.attributes = True
    # R refers back to the symbols that it has written, so the column is converted first.
    data = converter.convert_to_r_data(pd.DataFrame({"x": values}))
    data.object.value[0] = column
    unparse_file("log.rds", data)


@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize("kind", WRITERS)
def test_each_format_is_known_by_its_content(kind, compressed):
    WRITERS[kind](LOG, "log")
    if compressed:
        Path("log").write_bytes(gzip.compress(Path("log").read_bytes()))
    found, expected = step_arrays(read_log("log")), step_arrays(read_log(LOG))
    assert found.keys() == expected.keys()
    for name, values in expected.items():
        np.testing.assert_allclose(found[name], values, rtol=1e-14)


@pytest.mark.parametrize("kind", WRITERS)
def test_a_file_that_is_cut_off_is_refused(kind):
    WRITERS[kind](LOG, "log")
    Path("log").write_bytes(Path("log").read_bytes()[:-70])
    with pytest.raises(InputError, match="log is cut off or damaged"):
        read_log("log")


@pytest.mark.parametrize(("kind", "module"), [("dta", "pyreadstat"), ("rds", "rdata.parser")])
def test_the_extra_is_named_if_it_is_missing(kind, module, monkeypatch):
    WRITERS[kind](LOG, "log")
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=r"Install ris_lightning with its \[stats\] extra"):
        read_log("log")


@pytest.mark.parametrize("kind", ["table", "batch", "reader", "arrow", "arrow stream"])
def test_arrow_dictionaries_are_their_labels(kind):
    frame = LOG.assign(action=pd.Categorical(LOG.action.map(ARMS), list(ARMS.values())))
    table = pa.Table.from_pandas(frame)
    held = {"table": table, "batch": table.to_batches()[0], "reader": table.to_reader()}
    if kind not in held:
        WRITERS[kind](frame, "log")
    log = read_log(held.get(kind, "log"))
    assert [log.action_labels[code] for code in log.actions] == list(frame.action)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (pa.chunked_array([[1]]), "not ChunkedArray"),
        (pa.table([[1], [2]], names=["a", "a"]), "more than one column named 'a'"),
    ],
)
def test_arrow_data_that_is_no_table_is_refused(source, message):
    with pytest.raises(InputError, match=message):
        read_log(source)


@labelling
def test_a_labelled_reward_stays_its_number(write):
    write(LOG, "log", variable_value_labels={"reward": {0: "1 year", 1: "0"}})
    assert read_log("log").rewards.tolist() == LOG.reward.tolist()


@labelling
@pytest.mark.parametrize("labelled", [["action"], ["action", "rule"]])
def test_a_labelled_action_matches_a_target_of_codes(write, labelled):
    write(LOG, "log", variable_value_labels=dict.fromkeys(labelled, ARMS))
    log = read_log("log", target_action="rule")
    assert np.exp(log.target_logp).tolist() == (LOG.action == LOG.rule).tolist()
    assert "The codes of 'action' are '0 (placebo)', '1 (drug)'." in notes(log)


@labelling
def test_a_labelled_action_and_a_segment_go_by_their_labels(write):
    write(LOG, "log", variable_value_labels=dict.fromkeys(("action", "rule"), ARMS))
    log = read_log("log", by="rule")
    by_label, by_code = (evaluate(log, target_always=own) for own in ("drug", 1))
    assert by_label.to_json() == by_code.to_json()
    assert set(by_label.actions) == set(by_label.segments) == {"placebo", "drug"}
    assert by_label.actions["drug"]["logged"] == pytest.approx(LOG.action.mean())


@labelling
@pytest.mark.parametrize(
    ("labels", "levels"),
    [
        ({1: "a", 2: "b", 3: "c", 9: "unused"}, ["a", "b", "c"]),
        ({1: "a", 2: "other", 3: "other"}, ["a", "2 (other)", "3 (other)"]),
        ({1: "never", 3: "always"}, [None]),
        ({1: "1", 2: "2", 3: "3 or more"}, [None]),
    ],
)
def test_a_feature_is_a_category_only_if_each_value_is_named(write, labels, levels):
    write(LOG, "log", variable_value_labels={"obs_0": labels})
    log = read_log("log")
    assert features(log) == levels
    expected = LOG[["obs_0"]] if levels == [None] else np.eye(3)[LOG.obs_0 - 1]
    assert np.array_equal(log.observations, expected)


@labelling
@pytest.mark.parametrize(
    ("rule", "labels", "expected"),
    [
        ([0, 1], {}, ["0", "1"]),
        ([0, 1], {0: "placebo", 1: "Drug, 5 mg"}, ["0", "1"]),
        (["drug", "surgery"], {}, ["1", "surgery"]),
        ([1, 2], {1: "placebo", 2: "drug"}, ["0", "1"]),
        ([1, 2], {1: "surgery", 2: "drug"}, ["1 (surgery)", "1"]),
    ],
)
def test_a_column_takes_the_codes_of_another(write, rule, labels, expected):
    frame = pd.DataFrame({"action": [0, 1], "rule": rule})
    write(frame, "log", variable_value_labels={"action": ARMS, "rule": labels})
    table = open_table("log", [])
    codes, names = joint_labels(table, [in_codes_of(table, table.cells(1), table.cells(0))])
    assert [names[code] for code in codes] == expected


def test_a_factor_gives_its_levels_and_never_their_positions():
    factors = {
        "action": pd.Categorical(LOG.action.map(ARMS), list(ARMS.values())),
        "reward": pd.Categorical(LOG.reward.astype(str), ["1", "0"]),
        "obs_0": pd.Categorical(["10", "20", None, "30", "10", "20"]),
    }
    rdata.write_rds("log", LOG.assign(**factors))
    log = read_log("log")
    assert [log.action_labels[code] for code in log.actions] == list(factors["action"])
    assert log.rewards.tolist() == LOG.reward.tolist()
    assert features(log) == ["10", "20", "30", None]
    assert "1 cell(s) of 'obs_0' are marked as missing, and are read as blank: 'NA'" in notes(log)


def test_files_that_code_a_column_differently_are_not_mixed():
    pyreadstat.write_dta(LOG, "a.dta", variable_value_labels={"obs_0": {1: "x", 2: "y", 3: "z"}})
    later = LOG.assign(episode=LOG.episode + 3)
    pyreadstat.write_dta(later, "b.dta", variable_value_labels={"obs_0": {1: "x"}})
    assert features(read_log("*.dta")) == ["x", "y", "z"]
    pyreadstat.write_dta(later, "b.dta", variable_value_labels={"obs_0": {1: "y"}})
    with pytest.raises(InputError, match="'obs_0' has value labels that differ between the files"):
        read_log("*.dta")


def test_stata_missing_codes_are_blanks():
    pyreadstat.write_dta(
        LOG.assign(obs_0=pd.Series([1, "a", "z", "a", 2, 1], dtype=object)),
        "log",
        missing_user_values={"obs_0": ["a", "z"]},
        variable_value_labels={"obs_0": {1: "low", 2: "high", "a": "refused"}},
    )
    assert cells("log")["obs_0"] == [1, None, None, None, 2, 1]
    log = read_log("log")
    assert features(log) == ["low", "high", None]
    assert "3 cell(s) of 'obs_0'" in notes(log) and "'.a (refused)', '.z'" in notes(log)


def test_spss_missing_values_and_ranges_are_blanks():
    frame = LOG.assign(reward=[0, 99, -8, -1, 0.5, None], word=list("aZbZab"))
    ranges = {"reward": [99, {"lo": -np.inf, "hi": -1}], "word": ["Z"]}
    pyreadstat.write_sav(frame, "log", missing_ranges=ranges)
    assert cells("log")["reward"] == [0, None, None, None, 0.5, None]
    assert cells("log")["word"] == ["a", None, "b", None, "a", "b"]
    note = open_table("log", []).notes[0].text
    assert "4 cell(s) of 'reward'" in note and "'-1', '-8', '.', '99'" in note
    with pytest.raises(InputError, match="row 2, column 'reward': the cell is empty"):
        read_log("log")


def test_sas_special_missings_are_blanks():
    pyreadstat.write_xport(pd.DataFrame({"x": [1.0, None, 2.0]}), "log")
    replace_bytes("log", b"." + bytes(7), b"A" + bytes(7))
    assert cells("log") == {"x": [1, None, 2]}


def test_haven_missing_codes_in_r_are_blanks():
    write_r_column([1.0, 99, -2, np.nan], na_values=np.r_[99.0], na_range=np.r_[-np.inf, -1])
    assert cells("log.rds") == {"x": [1, None, None, None]}


def test_a_survey_has_few_notes_but_one_for_each_column_asked_for():
    pyreadstat.write_sav(pd.DataFrame({f"x{at}": [1, None] for at in range(40)}), "log")
    found = [note.text for note in open_table("log", ["x39"]).notes]
    assert len(found) == 10 and "1 cell(s) of 'x39'" in found[0]


@pytest.mark.parametrize(
    ("kind", "shown_as", "stored", "expected"),
    [
        ("dta", "%tdMon_DD,_CCYY", 366, date(1961, 1, 1)),
        ("dta", "%tc", 86_400_250, datetime(1960, 1, 2, 0, 0, 0, 250_000)),
        ("dta", "%tm", -1, date(1959, 12, 1)),
        ("dta", "%tq", 5, date(1961, 4, 1)),
        ("dta", "%tw", 53, date(1961, 1, 8)),
        ("dta", "%ty", 2020, 2020),
        ("sav", "EDATE10", 12_219_379_200, date(1970, 1, 1)),
        ("sav", "DATETIME22.1", 12_219_379_200.5, datetime(1970, 1, 1, 0, 0, 0, 500_000)),
        ("sav", "TIME8", 90_000, 90_000),
        ("xpt", "DATE11.", 366, date(1961, 1, 1)),
        ("xpt", "DATETIME16.", 60, datetime(1960, 1, 1, 0, 1)),
        ("xpt", "DOLLAR8.", 366, 366),
    ],
)
def test_dates_are_dates(kind, shown_as, stored, expected):
    frame = pd.DataFrame({"x": [stored, None], "y": [1, 2]})
    WRITERS[kind](frame, "log", variable_format={"x": shown_as})
    assert cells("log")["x"] == [expected, None]


def test_a_number_that_cannot_be_a_date_is_withheld():
    pyreadstat.write_dta(LOG.assign(step=LOG.step + 1e12), "log", variable_format={"step": "%td"})
    with pytest.raises(InputError, match="'step' is shown as %td, but is too large for dates"):
        read_log("log")


def test_r_dates_times_and_long_integers():
    write_r_column([1.0, np.nan], **{"class": "Date"})
    assert cells("log.rds") == {"x": [date(1970, 1, 2), None]}
    write_r_column([0.0], **{"class": "POSIXct", "tzone": "Asia/Tokyo"})
    assert cells("log.rds")["x"][0].isoformat() == "1970-01-01T09:00:00+09:00"
    write_r_column(np.array([2**53 + 1, -(2**63)]).view(np.float64), **{"class": "integer64"})
    assert cells("log.rds") == {"x": [2**53 + 1, None]}


@pytest.mark.parametrize(
    ("objects", "message"),
    [
        ({"train": LOG, "test": LOG}, "holds 2 data frames: 'train', 'test'"),
        ({"n": 3, "name": "a"}, "is no data frame, nor a workspace with one. It holds 'n', 'name'"),
    ],
)
def test_a_workspace_needs_one_data_frame(objects, message):
    rdata.write_rda("log", objects)
    with pytest.raises(InputError, match=message):
        read_log("log")


def test_a_sequence_in_r_is_measured_before_it_is_made():
    def symbol(name):
        return struct.pack(">3i", 1, 0x40009, len(name)) + name

    pair, end = struct.pack(">i", 2), struct.pack(">i", 254)
    header = b"X\n" + struct.pack(">4i", 3, 0x40300, 0x30500, 5) + b"UTF-8"
    kind = struct.pack(">i", 238) + pair + symbol(b"compact_intseq") + end
    Path("log").write_bytes(header + kind + struct.pack(">2i3d", 14, 3, 2e9, 1, 1) + end)
    with pytest.raises(InputError, match="has 2,000,000,000 rows, and the limit"):
        read_log("log")


def test_a_transport_file_with_two_data_sets_is_refused():
    pyreadstat.write_xport(LOG, "log")
    raw = Path("log").read_bytes()
    Path("log").write_bytes(raw + raw[240:])
    with pytest.raises(InputError, match="holds 2 data sets"):
        read_log("log")


def write_word(kind, raw):
    frame = pd.DataFrame({"word": ["Q" * len(raw)]}, dtype=object)
    if kind == "rds":
        rdata.write_rds("log", frame, compression=None)
    else:
        WRITERS[kind](frame, "log")
    replace_bytes("log", b"Q" * len(raw), raw)


@pytest.mark.parametrize("kind", ["dta", "old dta", "sav", "xpt", "rds"])
def test_a_named_encoding_reaches_the_text(kind):
    write_word(kind, "привет".encode("koi8-r"))
    assert cells("log", "koi8_r") == {"word": ["привет"]}
    with pytest.raises(InputError, match="log is not utf-8 text"):
        cells("log", "utf-8")


def test_text_that_r_marks_as_utf8_outranks_the_named_encoding():
    rdata.write_rds("log", pd.DataFrame({"word": ["café"]}, dtype=object))
    assert cells("log", "cp1251") == {"word": ["café"]}


@pytest.mark.parametrize("kind", ["old dta", "xpt", "rds"])
def test_an_undeclared_encoding_is_guessed(kind):
    write_word(kind, "un café noir".encode())
    assert cells("log") == {"word": ["un café noir"]} and not open_table("log", []).notes
    write_word(kind, "un café noir".encode("cp1252"))
    assert cells("log") == {"word": ["un café noir"]}
    assert "--encoding" in open_table("log", []).notes[0].text


@pytest.mark.parametrize("kind", ["dta", "sav"])
def test_a_wrongly_declared_encoding_names_the_flag(kind):
    write_word(kind, "un café noir".encode("cp1252"))
    with pytest.raises(InputError, match="Name its encoding with --encoding"):
        cells("log")


@pytest.mark.parametrize("labels", [{}, {1: "placebo", 2: "drug"}])
def test_a_target_is_matched_to_the_action_by_its_labels(labels):
    frame = LOG.assign(rule=LOG.rule + 1 if labels else LOG.rule.map(ARMS))
    pyreadstat.write_dta(frame, "log", variable_value_labels={"action": ARMS, "rule": labels})
    log = read_log("log", target_action="rule")
    assert np.exp(log.target_logp).tolist() == (LOG.action == LOG.rule).tolist()


def test_the_encoding_flag_reaches_the_reader(ris):
    rows = "".join(f"{'да' if row % 2 else 'нет'},{row % 3}\n" for row in range(60))
    with open("log.csv", "w", encoding="koi8-r") as file:  # noqa: PTH123
        file.write(f"action,reward\n{rows}")
    flags = "--one-step", "--target-always", "да", "--encoding", "koi8-r", "--json"
    assert set(ris("evaluate", "log.csv", *flags).json()["actions"]) == {"да", "нет"}
