"""The sizes of a Parquet or Arrow file's row groups, which Polars does not tell."""

import struct
from collections.abc import Iterator
from contextlib import suppress
from typing import IO, Any, NamedTuple

from ris_lightning.logs.formats.columnar import is_parquet
from ris_lightning.logs.formats.content import Content

# The numbers of fields in parquet.thrift.
ROW_GROUPS = 4  # of FileMetaData
COLUMNS = 1  # of RowGroup
ROW_COUNT = 3
METADATA = 3  # of ColumnChunk
TYPE = 1  # of ColumnMetaData
UNCOMPRESSED = 6
COMPRESSED = 7
# The same in Arrow's File.fbs and Message.fbs.
RECORD_BATCHES = 3  # of Footer
HEADER = 2  # of Message
LENGTH = 0  # of RecordBatch
NODES = 1
BUFFERS = 2
COMPRESSION = 3

BYTE_ARRAY = 6  # Parquet's type for text
CHUNK_BYTES = 700  # that Polars adds to each column of each group that it has read
FOOTER_COPIES = 6  # that Polars holds while it reads any row
MOST_PARSED_BYTES = 2**21  # of a Parquet footer, which take about a second
MISREADINGS = LookupError, TypeError, ValueError, OSError, RecursionError, struct.error


class RowGroup(NamedTuple):
    """Arrow calls it a record batch."""

    rows: int
    unpacked: int  # bytes
    held: int  # the most bytes that reading any one of its rows takes
    chunks: int = 0  # one for each column

    @property
    def in_memory(self) -> int:
        return self.unpacked + CHUNK_BYTES * self.chunks


def row_groups(content: Content, rows: int) -> list[RowGroup]:
    """Of a file in which Polars counts so many rows.

    Where the footer is not understood, they are taken for one group that no budget refuses.
    """
    with content.open() as file, suppress(*MISREADINGS):
        found = _of_parquet(file, rows) if is_parquet(content) else _of_arrow(file)
        groups = [group for group in found if group.rows]
        if sum(group.rows for group in groups) == rows and all(min(own) >= 0 for own in groups):
            return groups
    return [RowGroup(rows, content.size, 0)] if rows else []


def held_for_footer(content: Content) -> int:
    """The bytes that Polars takes to describe each column of each group. 0 if that is unknown."""
    size = 0
    with content.open() as file, suppress(*MISREADINGS):
        if is_parquet(content):
            file.seek(-8, 2)
            stated, magic = struct.unpack("<I4s", file.read(8))
            size = stated if magic == b"PAR1" else 0
        elif content.head.startswith(b"ARROW1"):
            size = sum(head for _, head, _ in _arrow_blocks(file))
    return FOOTER_COPIES * size if 0 < size < content.size else 0


def _footer(file: IO[bytes], magic: bytes) -> bytes:
    end = file.seek(-4 - len(magic), 2)
    size = int.from_bytes(file.read(4), "little")
    file.seek(end - size)
    return file.read(size)


def _of_parquet(file: IO[bytes], rows: int) -> list[RowGroup]:
    """Polars fetches a whole group, and keeps each page of text that it unpacks."""
    footer = _Thrift(_footer(file, b"PAR1"))
    seen = []
    for group in footer.structs_in(ROW_GROUPS):
        chunks = [column[METADATA] for column in group[COLUMNS]]
        text = sum(chunk[UNCOMPRESSED] for chunk in chunks if chunk[TYPE] == BYTE_ARRAY)
        unpacked = sum(chunk[UNCOMPRESSED] for chunk in chunks)
        packed = sum(chunk[COMPRESSED] for chunk in chunks)
        seen.append(RowGroup(group[ROW_COUNT], unpacked, packed + text, len(chunks)))
        if footer.at > MOST_PARSED_BYTES and seen[-1].rows:
            return [*seen, _rest_like(seen, rows)]
    return seen


def _rest_like(seen: list[RowGroup], all_rows: int) -> RowGroup:
    """One that stands for all the other groups."""
    rows, unpacked, _, chunks = map(sum, zip(*seen, strict=True))
    left = all_rows - rows
    held = max(group.held for group in seen)
    return RowGroup(left, unpacked * left // rows, held, chunks * left // rows)


class _Thrift:
    """Its compact protocol. Only integers, lists and structs are kept."""

    def __init__(self, raw: bytes) -> None:
        self.raw = raw
        self.at = 0

    def structs_in(self, field: int) -> Iterator[dict[int, Any]]:
        """The items of one of the next struct's lists, one at a time."""
        for number, kind in self._fields():
            if number == field:
                yield from self._items()
                return
            self._value(kind)

    def _fields(self) -> Iterator[tuple[int, int]]:
        """The number and the kind of each, before its value is read."""
        number = 0
        while header := self._byte():
            step, kind = divmod(header, 16)
            number = number + step if step else self._integer()
            if kind > 2:  # a boolean is all in the header
                yield number, kind

    def _items(self) -> Iterator[Any]:
        count, kind = divmod(self._byte(), 16)
        return (self._value(kind) for _ in range(count if count < 15 else self._varint()))

    def _value(self, kind: int) -> Any:
        match kind:
            case 4 | 5 | 6:  # integers of 16, 32 and 64 bits
                return self._integer()
            case 9 | 10:  # a list or a set
                return list(self._items())
            case 12:  # a struct
                return {number: self._value(inner) for number, inner in self._fields()}
        # Text (8) states its size. Booleans, bytes and doubles have fixed ones.
        size = self._varint() if kind == 8 else {1: 1, 2: 1, 3: 1, 7: 8}[kind]
        self.at += size
        if self.at > len(self.raw):
            raise IndexError
        return None

    def _byte(self) -> int:
        self.at += 1
        return self.raw[self.at - 1]

    def _varint(self) -> int:
        value = shift = 0
        while (byte := self._byte()) > 127:
            value |= (byte - 128) << shift
            shift += 7
        return value | byte << shift

    def _integer(self) -> int:
        zigzag = self._varint()
        return (zigzag >> 1) ^ -(zigzag & 1)


def _arrow_blocks(file: IO[bytes]) -> Iterator[tuple[int, ...]]:
    """Where each batch starts, and the sizes of its head and its body."""
    return _FlatTable.at_offset(_footer(file, b"ARROW1"), 0).structs(RECORD_BATCHES, "<qi4xq")


def _of_arrow(file: IO[bytes]) -> Iterator[RowGroup]:
    """Polars fetches a whole batch, and unpacks all of it."""
    for start, head, body in _arrow_blocks(file):
        file.seek(start)
        message = file.read(head).removeprefix(b"\xff\xff\xff\xff")
        root = _FlatTable.at_offset(message, 4)
        batch = _FlatTable.at_offset(message, root.place(HEADER))
        rows = _number(message, "<q", at) if (at := batch.place(LENGTH)) else 0
        chunks = len(list(batch.structs(NODES, "<qq")))
        if not batch.place(COMPRESSION):
            yield RowGroup(rows, body, body, chunks)
            continue
        unpacked = 0
        for offset, size in batch.structs(BUFFERS, "<qq"):
            if size:  # it starts with its unpacked size, or with -1 if it is not packed
                file.seek(start + head + offset)
                unpacked += max(_number(file.read(8), "<q", 0), size)
        yield RowGroup(rows, unpacked, body + unpacked, chunks)


def _number(raw: bytes, form: str, at: int) -> int:
    return int(struct.unpack_from(form, raw, at)[0])


class _FlatTable(NamedTuple):
    """A table of FlatBuffers."""

    raw: bytes
    start: int

    @classmethod
    def at_offset(cls, raw: bytes, at: int) -> "_FlatTable":
        return cls(raw, at + _number(raw, "<I", at))

    def place(self, field: int) -> int:
        """0 if the field is absent."""
        vtable = self.start - _number(self.raw, "<i", self.start)
        entry = 4 + 2 * field
        is_listed = entry < _number(self.raw, "<H", vtable)
        offset = _number(self.raw, "<H", vtable + entry) if is_listed else 0
        return self.start + offset if offset else 0

    def structs(self, field: int, form: str) -> Iterator[tuple[int, ...]]:
        if at := self.place(field):
            at += _number(self.raw, "<I", at)
            size = _number(self.raw, "<I", at) * struct.calcsize(form)
            yield from struct.iter_unpack(form, self.raw[at + 4 : at + 4 + size])
