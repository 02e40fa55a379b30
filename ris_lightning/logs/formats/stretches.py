"""A file of delimited text or of JSON lines, read a stretch at a time however it is compressed."""

import codecs
from collections.abc import Collection, Iterator
from contextlib import ExitStack, suppress
from itertools import chain
from typing import IO, NamedTuple

from ris_lightning.errors import InputError
from ris_lightning.logs.formats.content import STREAMS, Content, Trickle
from ris_lightning.logs.formats.delimited import Header, read_lines, split_header
from ris_lightning.logs.formats.detection import is_binary_format, is_json, naming_damage
from ris_lightning.logs.formats.json_records import has_a_step_a_line, read_json_lines
from ris_lightning.logs.formats.text import (
    evident_encoding,
    guessed_encoding,
    note_guess,
    require_text,
    with_plain_ends,
)
from ris_lightning.logs.table import NoRowsError, Table

TOP_BYTES = 2**18
MOST_STRETCHES_A_ROW = 4  # with more, a quote is taken to be stray, and not to span lines


class Top(NamedTuple):
    """The first bytes of a file, unpacked."""

    content: Content
    share: float  # of the file that they are


def _unpacking(content: Content, file: IO[bytes], stack: ExitStack) -> IO[bytes]:
    for magic, opener in STREAMS.items():
        if content.head.startswith(magic):
            stream: IO[bytes] = stack.enter_context(opener(file))
            return stream
    return file


def top_of(content: Content) -> Top:
    with naming_damage(content), content.open() as file, ExitStack() as stack:
        stream = _unpacking(content, Trickle(file, 512), stack)  # type: ignore[arg-type]
        raw = bytearray()
        # bzip2 takes in a whole block before it gives any out, so one more is read to its end.
        seen = size = 0
        while more := stream.read(512):
            if len(raw) < TOP_BYTES:
                raw += more
            elif file.tell() > seen:
                break
            seen = file.tell()
            size += len(more)
        share = seen / content.size * len(raw) / max(size, 1)
        return Top(Content(content.name, bytes(raw), content.encoding), share)


def has_a_row_a_line(top: Top, expected: Collection[str]) -> bool:
    """Unlike an archive, a format with its own reader, or JSON of any other layout."""
    content = top.content
    if content.head.startswith((b"PK\x03\x04", *STREAMS)) or is_binary_format(content):
        return False
    first = _first_stretch(top)
    if first is None:
        return top.share >= 1
    return not is_json(content.name, first.text) or has_a_step_a_line(
        content.name, first.text, expected
    )


class _Decoder:
    """UTF-8 until some bytes are not. The code page that is guessed from those is kept."""

    def __init__(self, content: Content, first: bytes) -> None:
        self.name = content.name
        self.evident = evident_encoding(first.rpartition(b"\n")[0] or first, content.encoding)
        self.guessed: str | None = None
        self.decoder = codecs.getincrementaldecoder(self.evident or "utf-8")()

    def text(self, raw: bytes, lines_before: int) -> str:
        """No bytes means the end of the file."""
        try:
            return self.decoder.decode(raw, final=not raw)
        except UnicodeDecodeError as error:
            if encoding := self.evident or self.guessed:
                line = lines_before + error.object[: error.start].count(b"\n") + 1
                raise InputError(
                    f"{self.name} is not {encoding} text on line {line}. Name its encoding with "
                    "--encoding."
                ) from error
            self.guessed = guessed_encoding(error.object) or "cp1252"
            self.decoder = codecs.getincrementaldecoder(self.guessed)()
            return self.text(error.object, lines_before)


class _Stretch(NamedTuple):
    text: str  # of whole rows
    lines_before: int
    guessed: str | None


def _stretches(content: Content, size: int, is_whole: bool) -> Iterator[_Stretch]:
    with content.open() as file, ExitStack() as stack:
        stream = _unpacking(content, file, stack)
        raw = stream.read(size)
        decoder = _Decoder(content, raw)
        left = decoder.text(raw, 0).lstrip("\ufeff")
        has_quoted_lines = not is_json(content.name, left)
        lines = 0
        while raw:
            raw = stream.read(size)
            if raw or not is_whole:
                end = _last_row_end(
                    left, has_quoted_lines and len(left) < MOST_STRETCHES_A_ROW * size
                )
            else:
                left = (left + decoder.text(raw, lines)).rstrip("\x1a")
                end = len(left)
            text = with_plain_ends(left[:end])
            require_text(content, text)
            if text.strip():
                yield _Stretch(text, lines, decoder.guessed)
            lines += text.count("\n")
            left = left[end:]
            if raw:
                left += decoder.text(raw, lines + left.count("\n"))


def _last_row_end(text: str, has_quoted_lines: bool) -> int:
    """0 if no row ends in the text."""
    mark = "\n" if "\n" in text else "\r"
    end = text.rfind(mark, 0, len(text) - (mark == "\r")) + 1
    is_quoted = has_quoted_lines and text.count('"', 0, end) % 2
    while is_quoted and end:
        earlier = text.rfind(mark, 0, end - 1) + 1
        is_quoted ^= text.count('"', earlier, end) % 2
        end = earlier
    return end


def text_tables(content: Content, expected: Collection[str], size: int) -> Iterator[Table]:
    """One for about each `size` bytes of text."""
    with naming_damage(content):
        yield from _tables(content.name, _stretches(content, max(size, TOP_BYTES), True), expected)


def first_table(top: Top, expected: Collection[str]) -> Table | None:
    """None if the file has no rows."""
    first = _first_stretch(top)
    return None if first is None else next(_tables(top.content.name, iter([first]), expected), None)


def _first_stretch(top: Top) -> _Stretch | None:
    with naming_damage(top.content):
        return next(_stretches(top.content, top.content.size, is_whole=top.share >= 1), None)


def _tables(name: str, stretches: Iterator[_Stretch], expected: Collection[str]) -> Iterator[Table]:
    first = next(stretches, None)
    if first is None:
        return
    header: Header | None = None
    if not is_json(name, first.text):
        header, body = split_header(first.text, expected)
        first = first._replace(text=body, lines_before=first.lines_before + header.lines)
    for text, lines_before, guessed in chain([first], stretches):
        with suppress(NoRowsError):
            if header is None:
                table = read_json_lines(name, text, lines_before)
            else:
                table = read_lines(name, header, text, lines_before)
            note_guess(table, guessed)
            yield table
