"""Which spellings in a column of labels are one label. None are merged unsaid."""

import polars as pl

from ris_lightning.labels import TRUTH_VALUES
from ris_lightning.logs.number_marks import usual_decimal_mark
from ris_lightning.logs.table import Table

NEVER_LABELS = ["nan", "inf", "-inf", "#n/a", "<na>"]
MISSING_AMONG_NUMBERS = ["na", "n/a", "null", "none", "-", "?", "."]
ZERO_FRACTION = r"^(-?\d+)[.,]0+$"
THOUSANDS = r"^-?[1-9]\d{0,2}[.,]000$"  # or a whole number with three decimals
EXACT_DIGITS = 15  # a float tells no longer numbers apart


def label_text(table: Table, text: pl.Series) -> pl.Series:
    """Labels from trimmed cells, as integers if that is what they all spell."""
    if (whole := _integers(text)) is not None:
        return whole
    text = text.str.normalize("NFC")
    written = text.unique(maintain_order=True)
    labels = _unified(table, written)
    _reject_missing(table, text, written, labels)
    if not labels.equals(written):
        _note_merged(table, text, written, labels)
        text = text.replace_strict(written, labels)
        labels = labels.unique(maintain_order=True)
        if (whole := _integers(text)) is not None:
            return whole
    _note_lookalikes(table, text, labels)
    _note_rounded(table, labels)
    return text


def _integers(text: pl.Series) -> pl.Series | None:
    integers = text.cast(pl.Int64, strict=False)
    exact = not integers.has_nulls() and (integers.cast(pl.String) == text).all()
    return integers if exact else None


def _unified(table: Table, written: pl.Series) -> pl.Series:
    """A label for each spelling. Programs write one value as 1, 1.0, True or TRUE."""
    if not written.str.contains(f"(?i)^(true|false)$|{ZERO_FRACTION}").any():
        return written
    lowered = written.str.to_lowercase()
    truths = lowered.is_in(list(TRUTH_VALUES))
    if truths.all():
        return lowered if lowered.is_duplicated().any() else written
    plain = written.str.replace(ZERO_FRACTION, "$1")
    grouped = written.str.contains(THOUSANDS)
    if grouped.any() and not _has_three_decimals(table, written):
        plain = written.zip_with(grouped, plain)
    numbers = lowered.replace(TRUTH_VALUES).zip_with(truths, plain)
    values = _values(numbers.unique())
    if not values.has_nulls() and not values.is_duplicated().any():
        return numbers
    # Among codes such as 250, 250.0 and V58.6, the spelling is the label.
    return written.zip_with(plain.is_duplicated(), plain)


def _has_three_decimals(table: Table, written: pl.Series) -> bool:
    """Whether 1.000 is one, and not a thousand."""
    mark = "," if written.filter(written.str.contains(THOUSANDS))[0][-4] == "," else "."
    if written.str.contains(rf"^-?(0|\d{{4,}})[{mark}]\d{{3}}$").any():
        return True
    return mark == usual_decimal_mark(table) and written.str.contains(mark, literal=True).all()


def _values(labels: pl.Series) -> pl.Series:
    """Each number in one spelling, and null for any other label."""
    values = labels.str.replace(",", ".").cast(pl.Float64, strict=False).cast(pl.String)
    long = labels.str.contains(rf"^-?\d{{{EXACT_DIGITS},}}$")
    return labels.zip_with(long, values)


def _reject_missing(table: Table, text: pl.Series, written: pl.Series, labels: pl.Series) -> None:
    lowered = labels.str.to_lowercase()
    missing = lowered.is_in(NEVER_LABELS) | (labels == "NaT")
    marks = lowered.is_in(MISSING_AMONG_NUMBERS)
    if (marks | labels.cast(pl.Int64, strict=False).is_not_null()).all() and not marks.all():
        missing |= marks
    if missing.any():
        cell = written.filter(missing)[0]
        row = (text == cell).arg_true()[0]
        table.reject(text, row, f"{cell!r} marks a missing value. Fill it in.")


def _first_pair(table: Table, text: pl.Series, labels: pl.Series, keys: pl.Series) -> str | None:
    """Two labels that share a key, and where they are."""
    repeats = ~keys.is_first_distinct()
    if not repeats.any():
        return None
    pair = labels.filter(keys == keys.filter(repeats)[0])[:2]
    placed = (f"{label!r} ({table.place((text == label).arg_true()[0])})" for label in pair)
    return f"{table.source}, column {text.name!r}: {' and '.join(placed)}"


def _note_merged(table: Table, text: pl.Series, written: pl.Series, labels: pl.Series) -> None:
    if pair := _first_pair(table, text, written, labels):
        table.note(f"{pair} are one value, and count as the same label.")


def _note_lookalikes(table: Table, text: pl.Series, labels: pl.Series) -> None:
    """A mistyped label is a state or action of its own, which can move an estimate far."""
    plain = labels.str.normalize("NFKC").str.to_lowercase().str.replace_all(r"\s|[.,;:!]+$", "")
    plain = plain.replace(TRUTH_VALUES | {"yes": "1", "no": "0"})
    if pair := _first_pair(table, text, labels, _by_value(plain)):
        table.note(
            f"Warning: {pair} look alike, but count as different. If they are the same, spell "
            "them so."
        )


def _by_value(plain: pl.Series) -> pl.Series:
    """With one spelling for 7 and 007, or for 1000 and 1,000. A hash such as 12e3 is no number."""
    numeric = plain.str.contains(r"^[-+]?[\d.,]+$")
    if not numeric.any():
        return plain
    grouped = plain.str.contains(r"^-?[1-9]\d{0,2}(,\d{3})+$")
    plain = plain.str.replace_all(",", "").zip_with(grouped, plain)
    return _values(plain).zip_with(numeric, plain).fill_null(plain)


def _note_rounded(table: Table, labels: pl.Series) -> None:
    """As a spreadsheet writes a long id: 1.23457E+17."""
    decimals, exponent = labels.str.extract_groups(r"^\d[.,](\d+)[eE]\+(\d\d)$").struct.unnest()
    size = exponent.cast(pl.Int64)
    if (rounded := (size > 10) & (decimals.str.len_chars() < size)).any():
        note_lost_digits(table, labels.name, labels.filter(rounded)[0])


def note_lost_digits(table: Table, name: str, example: object) -> None:
    table.note(
        f"{name!r} holds long numbers that were rounded, such as {example}, so different labels "
        "may have become one. Save the column as text or as integers.",
        doubtful=True,
    )
