"""Stata, SAS, SPSS, R and Arrow files give the plain table's result, with blanks and dates."""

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

from ris_lightning import read_log
from ris_lightning.episodes import step_arrays
from ris_lightning.errors import InputError
from ris_lightning.logs.sources import open_table
from statistical_logs import ARMS, LOG, WRITERS, cells, features, replace_bytes
from support import notes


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
