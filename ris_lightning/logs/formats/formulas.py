"""Formulas that a program wrote into an xlsx file, and that no spreadsheet has computed yet."""

import re
import zipfile
from html import unescape

from ris_lightning.logs.formats.content import Content

BOOK = "xl/workbook.xml"
RELATIONS = "xl/_rels/workbook.xml.rels"
FORMULA = re.compile(rb"<(?:\w+:)?f[ >/]")
FORMULA_CELL = re.compile(
    rb"<(?:\w+:)?c\s([^>]*[^/>])>\s*<(?:\w+:)?f\b(?:[^>]*/>|[^>]*>[^<]*</[\w:]+>)"
    rb"\s*(?:<(?:\w+:)?v\b[^>]*>([^<]*))?"
)
ADDRESS = re.compile(rb'\br="([A-Z]+)(\d+)"')


def uncomputed_cells(content: Content, sheet: str, header_line: int) -> dict[int, str]:
    """The address of one such cell under the header, by the place of each column that has any.

    openpyxl stores no result. XlsxWriter stores 0, and asks for a full calculation on loading.
    """
    if BOOK not in content.members or RELATIONS not in content.members:
        return {}
    with content.open() as file, zipfile.ZipFile(file) as archive:
        book = archive.read(BOOK).decode()
        relation = _attribute(book, "sheet", "name", sheet, "id")
        target = _attribute(
            archive.read(RELATIONS).decode(), "Relationship", "Id", relation, "Target"
        )
        cells = archive.read(target[1:] if target.startswith("/") else f"xl/{target}")
    if not FORMULA.search(cells):
        return {}
    missing: dict[bytes, bytes] = {}
    zero: dict[bytes, bytes] = {}
    computed = set()
    for match in FORMULA_CELL.finditer(cells):
        attributes, value = match.groups()
        address = ADDRESS.search(attributes)
        if not address or int(address[2]) <= header_line:
            continue
        column, line = address.groups()
        if value == b"0":
            zero.setdefault(column, line)
        elif value or (value is not None and b't="str"' in attributes):  # "" can be a result
            computed.add(column)
        else:
            missing.setdefault(column, line)
    if re.search(r'fullCalcOnLoad="(1|true)"', book):
        missing |= {column: line for column, line in zero.items() if column not in computed}
    return {_place(column): (column + line).decode() for column, line in missing.items()}


def _attribute(xml: str, tag: str, key: str, value: str, wanted: str) -> str:
    """From the element whose `key` is `value`."""
    for element in re.findall(rf"<(?:\w+:)?{tag}\s([^<]*)", xml):
        attributes = {name: text for name, _, text in re.findall(r"(\w+)=([\"'])(.*?)\2", element)}
        if unescape(attributes.get(key, "")) == value and wanted in attributes:
            return attributes[wanted]
    raise ValueError(f"it has no {tag} {value!r}")


def _place(letters: bytes) -> int:
    """A is 0, and AA is 26."""
    return sum((letter - ord("A") + 1) * 26**at for at, letter in enumerate(letters[::-1])) - 1
