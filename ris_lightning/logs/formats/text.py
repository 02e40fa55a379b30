"""Bytes to text, however the file was saved."""

import codecs

from ris_lightning.errors import InputError, require
from ris_lightning.logs.formats.content import Content
from ris_lightning.logs.table import Table

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def require_known_encoding(encoding: str) -> None:
    try:
        "a".encode(encoding)
    except (LookupError, ValueError, TypeError) as error:
        raise InputError(
            f"--encoding {encoding!r} is not a known encoding. Give one such as utf-8, cp1252 or "
            "shift_jis."
        ) from error


def read_text(content: Content) -> tuple[str, str | None]:
    """The text, with plain line ends and no byte-order mark; and its code page, if guessed."""
    text, guessed = _decode(content)
    require_text(content, text)
    require(text and not text.isspace(), f"{content.name} is empty.")
    return with_plain_ends(text.lstrip("\ufeff").rstrip("\x1a")), guessed


def require_text(content: Content, text: str) -> None:
    name = content.name
    require(
        "\0" not in text or not content.encoding,
        f"{name} is not {content.encoding} text. Name its encoding with --encoding.",
    )
    require(
        "\0" not in text,
        f"{name} is neither text nor a binary format that is read: it has NUL bytes. If it is "
        "text, remove them.",
    )


def with_plain_ends(text: str) -> str:
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def decoded(name: str, raw: bytes, encoding: str, *, has_lines: bool = False) -> str:
    try:
        return raw.decode(encoding)
    except UnicodeError as error:
        fault = ""
        if isinstance(error, UnicodeDecodeError):
            fault = f": it has the byte 0x{error.object[error.start]:02x}"
            if has_lines:
                line = error.object[: error.start].decode(encoding, "replace").count("\n") + 1
                fault += f" on line {line}"
        raise InputError(
            f"{name} is not {encoding} text{fault}. Name its encoding with --encoding."
        ) from error


def guessed_encoding(raw: bytes) -> str | None:
    """None for UTF-8, which takes no guess."""
    return None if _is_utf8(raw) else _legacy_encoding(raw)


def _is_utf8(raw: bytes) -> bool:
    try:
        raw.decode("utf-8")
    except UnicodeDecodeError:
        return False
    return True


def note_guess(table: Table, encoding: str | None) -> None:
    if encoding:
        table.note(
            f"{table.source} is not UTF-8, and was read as {encoding}. That affects only labels "
            "and names. If they look wrong, name the encoding with --encoding."
        )


def evident_encoding(raw: bytes, named: str | None) -> str | None:
    """From a file's first bytes. A byte-order mark is proof, so it outranks what was named."""
    for mark, encoding in BYTE_ORDER_MARKS.items():
        if raw.startswith(mark):
            return encoding
    if named:
        return "utf-8" if raw.startswith(codecs.BOM_UTF8) and _is_utf8(raw) else named
    # In UTF-16 with no mark, every other byte of ASCII text is 0.
    even = raw[:400:2].count(0)
    odd = raw[1:400:2].count(0)
    if max(even, odd) > 4 * min(even, odd) + len(raw[:400]) // 8:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _decode(content: Content) -> tuple[str, str | None]:
    raw = content.read()
    encoding = evident_encoding(raw, content.encoding)
    if encoding and content.encoding:
        return decoded(content.name, raw, encoding, has_lines=True), None
    if encoding:
        return raw.decode(encoding), None
    try:
        return raw.decode("utf-8"), None
    except UnicodeDecodeError:
        encoding = _legacy_encoding(raw)
    return raw.decode(encoding), encoding


def _legacy_encoding(raw: bytes) -> str:
    from charset_normalizer import from_bytes

    guesses = [
        name
        for match in from_bytes(raw)
        for name in match.could_be_from_charset
        if not name.startswith("utf") and "a,\n".encode(name) == b"a,\n"
    ]
    # A few accents fit many code pages, and Windows' Western one is by far the commonest.
    return "cp1252" if "cp1252" in guesses else next(iter(guesses), "latin-1")
