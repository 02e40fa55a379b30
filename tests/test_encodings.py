"""The encoding of a file's text is named, declared or guessed."""

import gzip
import zipfile
from pathlib import Path

import pandas as pd
import pytest
import rdata

from ris_lightning.errors import InputError
from ris_lightning.logs.sources import open_table
from statistical_logs import WRITERS, cells, replace_bytes

CYRILLIC = "state,action,reward\n0,да,1\n1,нет,0\n"


@pytest.mark.parametrize("name", ["log.csv", "log.csv.gz", "log.zip", "runs/events.log"])
@pytest.mark.parametrize("encoding", ["koi8-r", "utf-16-be", "shift_jis"])
def test_a_named_encoding_replaces_the_guess(name, encoding):
    raw = CYRILLIC.encode(encoding)
    Path("runs").mkdir()
    Path(name).write_bytes(gzip.compress(raw) if name.endswith(".gz") else raw)
    if name.endswith(".zip"):
        with zipfile.ZipFile(name, "w") as archive:
            archive.writestr("log.csv", raw)
    table = open_table(name.partition("/")[0], ["action", "reward"], encoding)
    assert table.columns[1].to_list() == ["да", "нет"] and not table.notes


@pytest.mark.parametrize("marked", ["utf-8-sig", "utf-16"])
def test_a_byte_order_mark_outranks_the_named_encoding(marked):
    Path("log.csv").write_bytes(CYRILLIC.encode(marked))
    assert open_table("log.csv", ["action"], "cp1252").columns[1].to_list() == ["да", "нет"]


def test_a_guessed_encoding_names_the_flag():
    Path("log.csv").write_bytes(CYRILLIC.encode("koi8-r"))
    assert "--encoding" in open_table("log.csv", ["action"]).notes[0].text


@pytest.mark.parametrize(
    ("saved", "named", "message"),
    [
        ("koi8-r", "klingon", "'klingon' is not a known encoding"),
        ("koi8-r", "base64", "'base64' is not a known encoding"),
        ("koi8-r", "", "'' is not a known encoding"),
        ("koi8-r", "utf-8", "log.csv is not utf-8 text: it has the byte 0xc4 on line 2"),
        ("utf-16-le", "latin-1", "log.csv is not latin-1 text"),
    ],
)
def test_a_wrong_encoding_is_refused(saved, named, message):
    Path("log.csv").write_bytes(CYRILLIC.encode(saved))
    with pytest.raises(InputError, match=message):
        open_table("log.csv", ["action"], named)


def test_the_encoding_flag_reaches_the_reader(ris):
    rows = "".join(f"{'да' if row % 2 else 'нет'},{row % 3}\n" for row in range(60))
    Path("log.csv").write_text(f"action,reward\n{rows}", encoding="koi8-r")
    flags = "--one-step", "--target-always", "да", "--encoding", "koi8-r", "--json"
    assert set(ris("evaluate", "log.csv", *flags).json()["actions"]) == {"да", "нет"}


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
