"""Knowing a format by its content, since a suffix may mislead."""

import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from pathlib import PurePath

import polars as pl

from ris_lightning.errors import InputError, first_line, require
from ris_lightning.logs.formats.arrays import read_npz
from ris_lightning.logs.formats.columnar import PARQUET_MAGIC, read_feather, read_parquet
from ris_lightning.logs.formats.content import Content, unpacked
from ris_lightning.logs.formats.delimited import read_delimited
from ris_lightning.logs.formats.hdf5 import read_hdf5
from ris_lightning.logs.formats.json_records import read_json
from ris_lightning.logs.formats.r_data import read_r
from ris_lightning.logs.formats.statistical import (
    read_sas,
    read_sas_transport,
    read_spss,
    read_stata,
)
from ris_lightning.logs.formats.text import note_guess, read_text
from ris_lightning.logs.formats.workbook import read_workbook
from ris_lightning.logs.table import Table

Reader = Callable[[Content, Collection[str]], Table]
# Each pattern is matched against the first bytes, or against the names in a zip.
READERS: tuple[tuple[bytes, Reader], ...] = (
    (PARQUET_MAGIC, read_parquet),
    (rb"ARROW1|\xff\xff\xff\xff", read_feather),
    (rb"(.{512})?\x89HDF\r\n", read_hdf5),
    (rb"\xd0\xcf\x11\xe0|zip:.*\n(xl/workbook\.|content\.xml\n)", read_workbook),
    (rb"zip:(\n[^\n]*\.npy)+\n$", read_npz),
    (rb"<stata_dta>|[\x68\x69\x6c\x6e-\x73][\x01\x02]\x01[\0\x01]", read_stata),
    (rb"\$FL[23]@", read_spss),
    (rb"\0{12}\xc2\xea\x81\x60", read_sas),
    (rb"HEADER RECORD\*{7}", read_sas_transport),
    (rb"RD[XAB][23]\n|X\n\0\0\0|B\n[\x02\x03]\0\0\0|A\r?\n[23]\r?\n\d{6}\r?\n\d{6}\r?\n", read_r),
)
NOT_READ = {
    rb"\x80[\x02-\x05]|zip:.*/data\.pkl\n": "a pickle, which could run code as it loads",
    rb"zip:.*\npolicy\.pth\n": "a Stable-Baselines3 model, which goes after --target",
    rb"\x93NUMPY": "a NumPy array, with no column names",
    rb"\x28\xb5\x2f\xfd": "compressed with Zstandard",
    rb"\x04\x22\x4d\x18": "compressed with LZ4",
    rb"7z\xbc\xaf|Rar!\x1a": "a 7-Zip or RAR archive",
    rb".{257}ustar[\0 ]": "a tar archive",
    rb"SQLite format 3": "an SQLite database",
    rb".{8}DUCK[^\w,]": "a DuckDB database",
    rb"Obj\x01": "an Avro file",
    rb"ORC[^\w, ]": "an ORC file",
    rb"FEA1\0": "a Feather file of version 1",
    rb"\0{12}\xc2\xea\x81\x63": "a SAS catalog",
    rb"\*\*COMPRESSED\*\* ": "a SAS CPORT file",
    rb".{0,500}SPSS PORT FILE.*SPSSPORT": "an SPSS portable file",
    rb"MATLAB \d\.\d MAT": "a MATLAB file",
    rb"%PDF-": "a PDF",
    rb"\s*<(\?xml|!DOCTYPE|html)": "an XML or HTML document",
    rb"(shared ?\||(-?[\d.]+(:[-\d.e]+)+ ?)+('\S* ?)?\||-?[\d.]+ (\S+ )*\|\S* \w+:)": (
        "in Vowpal Wabbit's format"
    ),
}
DAMAGE = (
    pl.exceptions.PolarsError, zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, ValueError,
    OSError, NotImplementedError, RuntimeError,
)  # fmt: skip


def _matches(pattern: bytes, content: Content) -> bool:
    names = "\n".join(["zip:", *content.members, ""]).encode()
    return bool(re.match(pattern, names if content.members else content.head, re.DOTALL))


def is_binary_format(content: Content) -> bool:
    return any(_matches(pattern, content) for pattern in (*dict(READERS), *NOT_READ))


def is_json(name: str, text: str) -> bool:
    is_named_so = PurePath(name).suffix.lower() in (".json", ".jsonl", ".ndjson")
    return bool(
        re.match(r'\s*(\{\s*["}]|\[\s*[{\[\]])', text)
        or (is_named_so and re.search(r"(?m)^\s*[\[{]", text[:4096]))
    )


def _read(content: Content, expected: Collection[str]) -> Table:
    kinds = [kind for pattern, kind in NOT_READ.items() if _matches(pattern, content)]
    if ".tfrecord" in content.name and b"\0" in content.head:
        kinds.append("a TFRecord file")
    if kinds:
        raise InputError(
            f"{content.name} is {kinds[0]}. That is not read as a table: save it as CSV or Parquet."
        )
    for pattern, reader in READERS:
        if _matches(pattern, content):
            return reader(content, expected)
    text, encoding = read_text(content)
    read = read_json if is_json(content.name, text) else read_delimited
    table = read(content.name, text, expected)
    note_guess(table, encoding)
    return table


def files_within(content: Content, skipped: list[PurePath]) -> Iterator[tuple[Content, PurePath]]:
    """The file itself, or each file in an archive with its path there."""
    require(content.head, f"{content.name} is empty.")
    with naming_damage(content):
        yield from unpacked(content, is_binary_format, skipped)


def read_content(content: Content, expected: Collection[str]) -> Table:
    with naming_damage(content):
        return _read(content, expected)


@contextmanager
def naming_damage(content: Content) -> Iterator[None]:
    try:
        yield
    except (InputError, PermissionError):
        raise
    except DAMAGE as error:
        state = "locked" if "encrypted" in str(error) else "cut off or damaged"
        raise InputError(f"{content.name} is {state}: {first_line(error)}.") from error
