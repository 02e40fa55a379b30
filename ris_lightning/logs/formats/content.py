"""A file's bytes, with any compression undone."""

import bz2
import gzip
import io
import lzma
import zipfile
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path, PurePath
from typing import IO, Any

from ris_lightning.errors import require
from ris_lightning.logs import table
from ris_lightning.logs.file_names import in_order, is_side_file
from ris_lightning.logs.table import check_size, some

STREAMS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ\0": lzma.open,
    **{b"BZh%d1AY" % level: bz2.open for level in range(1, 10)},
}
CHUNK = 2**24  # bytes that are unpacked at once
TRIAL_BYTES = 2**28  # after so many, the size of the whole is estimated
MOST_LAYERS = 3


@dataclass
class Content:
    name: str
    held: Path | bytes
    encoding: str | None = None  # of its text, if the user named one

    def open(self) -> IO[bytes]:
        return self.held.open("rb") if isinstance(self.held, Path) else io.BytesIO(self.held)

    @property
    def size(self) -> int:
        return self.held.stat().st_size if isinstance(self.held, Path) else len(self.held)

    def read(self) -> bytes:
        check_size(self.name, size=self.size)
        return self.held.read_bytes() if isinstance(self.held, Path) else self.held

    @cached_property
    def head(self) -> bytes:
        with self.open() as file:
            return file.read(1024)

    @cached_property
    def members(self) -> list[str]:
        """The names in a zip, which a workbook and an NPZ are too."""
        if not self.head.startswith(b"PK\x03\x04"):
            return []
        with self.open() as file, zipfile.ZipFile(file) as archive:
            check_size(f"{self.name}, unpacked,", size=sum(m.file_size for m in archive.infolist()))
            names = [member.filename for member in archive.infolist() if not member.is_dir()]
        twice = [str(path) for path, count in Counter(map(PurePath, names)).items() if count > 1]
        require(not twice, f"{self.name} holds more than one file named {some(twice)}.")
        return names


def unpacked(
    content: Content, is_format: Callable[[Content], bool], skipped: list[PurePath], layers: int = 0
) -> Iterator[tuple[Content, PurePath]]:
    """The files inside and their paths there, unless the content is a format of its own."""
    require(layers <= MOST_LAYERS, f"{content.name} is compressed too many times over.")
    for magic, opener in STREAMS.items():
        if content.head.startswith(magic):
            inner = Content(content.name, _expanded(content, opener), content.encoding)
            yield from unpacked(inner, is_format, skipped, layers + 1)
            return
    if not content.members or is_format(content):
        yield content, PurePath()
        return
    members = {PurePath(member): member for member in content.members}
    with content.open() as file, zipfile.ZipFile(file) as archive:
        for path in in_order(members):
            if is_side_file(path) or not archive.getinfo(members[path]).file_size:
                skipped.append(path)
                continue
            name = members[path]
            inner = Content(f"{content.name}/{name}", archive.read(name), content.encoding)
            for found, within in unpacked(inner, is_format, skipped, layers + 1):
                yield found, path / within


class Trickle(io.RawIOBase):
    """Hands a file over in small pieces, so that its position shows how much has been used."""

    def __init__(self, file: IO[bytes], piece: int) -> None:
        self.file = file
        self.piece = piece

    def read(self, size: int | None = -1) -> bytes:
        return self.file.read(self.piece if size is None or size < 0 else min(size, self.piece))


def _expanded(content: Content, opener: Callable[..., Any]) -> bytes:
    """A large stream is measured before any of it is kept."""
    chunks = []
    total = 0
    with content.open() as file, opener(Trickle(file, 64 + content.size // 1000)) as stream:
        while chunk := stream.read(CHUNK):
            total += len(chunk)
            chunks.append(chunk)
            if total > min(TRIAL_BYTES, table.MOST_BYTES):
                chunks.clear()
                expected = total * content.size // file.tell()
                require(
                    expected <= table.MOST_BYTES,
                    f"{content.name} expands to about {expected:,} bytes, and the limit is "
                    f"{table.MOST_BYTES:,}.",
                )
    if chunks or not total:
        return b"".join(chunks)
    with content.open() as file, opener(file) as stream:
        return stream.read()
