"""Numbers, with a decimal point or a decimal comma."""

import numbers
import re
import string
from decimal import Decimal
from typing import Any

from scheduling._base.text import quoted
from scheduling._errors import InputError
from scheduling._reading.options import Options, flag
from scheduling._reading.table import CellError, Table

# Not NFKC, which would turn 10² into 102.
_PLAIN = {
    **{wide: wide - 0xFEE0 for wide in range(0xFF01, 0xFF5F)},
    **dict.fromkeys(map(ord, "\u00a0\u2009\u202f\u3000"), ord(" ")),
    **dict.fromkeys(map(ord, "\u200b\u200e\u200f\ufeff")),
    ord("−"): ord("-"),
    ord("’"): ord("'"),
}
_LONGEST = 200
_NUMBERS: Any = numbers.Real | Decimal


def _grammar(mark: str, group: str) -> re.Pattern[str]:
    grouped = rf"(?!0)\d{{1,3}}(?P<g>[{group} '])\d{{3}}(?:(?P=g)\d{{3}})*"
    if group == ",":
        grouped += r"|(?!0)\d\d?(?:,\d\d)+,\d{3}"  # As in India.
    fraction = r"\.\d*" if mark == "." else r",\d+"
    return re.compile(
        rf"(?P<sign>[-+]?)(?=[{mark}]?\d)(?P<whole>{grouped}|\d*)(?P<fraction>{fraction})?"
        r"(?P<exponent>[eE][-+]?\d{1,4})?"
    )


_GRAMMARS = {".": _grammar(".", ","), ",": _grammar(",", ".")}
_NAMES = {".": "point", ",": "comma"}


def plain(text: str) -> str:
    """A cell with ordinary digits, signs and spaces. No time is longer than a line."""
    if len(text := text.strip()) > _LONGEST:
        raise CellError(f"{quoted(text)} is too long for a number or a time")
    return text if text.isascii() else text.translate(_PLAIN).strip()


def check_computed(cell: Any) -> None:
    """Refuse a formula that a workbook holds in place of its value."""
    if isinstance(cell, str) and cell.startswith("="):
        raise CellError(
            f"the formula {quoted(cell)} has no saved value: "
            "open the file in a spreadsheet, recalculate it and save it"
        )


def _value(text: str, mark: str) -> Decimal | None:
    if not (parts := _GRAMMARS[mark].fullmatch(text)):
        return None
    whole = parts["whole"] if parts["whole"].isdigit() else re.sub(r"\D", "", parts["whole"])
    return Decimal(
        f"{parts['sign']}{whole}.{(parts['fraction'] or '')[1:]}{parts['exponent'] or ''}"
    )


class Numerals:
    """Reads a table's numbers, with the one decimal mark that its times agree on."""

    def __init__(self, table: Table, options: Options) -> None:
        self._mark = options.decimal or _evident_mark(table)
        self._points_may_group = table.points_may_group

    def number(self, cell: Any) -> int | float | None:
        """The cell's value, or None if it is no number. A number that is no time is refused."""
        value: Any = self._parse(cell) if isinstance(cell, str) else cell
        if type(value) is not int:
            if isinstance(value, bool) or not isinstance(value, _NUMBERS):
                return None
            if value != value:
                raise CellError("the value is missing (NaN)")
        if not 0 <= value < 2**63:
            fault = "negative" if value < 0 else "too large"
            raise CellError(f"{quoted(cell)} is {'infinite' if value == float('inf') else fault}")
        return whole if (whole := int(value)) == value else float(value)

    def bare(self, cell: Any, noun: str = "weight") -> int | float:
        """The value of a cell that must be a bare number."""
        if (value := self.number(cell)) is None:
            check_computed(cell)
            raise CellError(f"the {noun} {quoted(cell)} is not a number")
        return value

    def _parse(self, cell: str) -> int | Decimal | None:
        if cell.isdecimal() and len(cell) < 20:
            return int(cell)
        text = plain(cell)
        if text.lower().lstrip("+-") in ("nan", "inf", "infinity"):
            return Decimal(text)
        if self._mark:
            value = _value(text, self._mark)
            if value is None and any(_value(text, mark) is not None for mark in _GRAMMARS):
                raise CellError(f"{quoted(cell)} is no number with a decimal {_NAMES[self._mark]}")
            return value
        point, comma = _value(text, "."), _value(text, ",")
        if point is None or comma is None or point == comma:
            return comma if point is None else point
        if "," not in text and not self._points_may_group:
            return point
        raise CellError(
            f"{quoted(cell)} is ambiguous: it is {point} with a decimal point, and {comma} with a "
            f"decimal comma. Settle it with {flag('decimal', 'point', 'comma')}"
        )


def _evident_mark(table: Table) -> str | None:
    """The mark shown by a time such as 2,5 or 1,234.5, which can be read in one way only."""
    seen: dict[str, str] = {}
    layout = table.layout
    start = layout.others["start"] if layout.is_end else None
    for column in (layout.processing, layout.release, layout.weight, start):
        if column is None:
            continue
        for row, cell in enumerate(table.columns[column]):
            if not isinstance(cell, str) or cell.isdecimal() or len(cell) > _LONGEST:
                continue
            text = plain(cell).rstrip(string.ascii_letters + " ")
            marks = [mark for mark, grammar in _GRAMMARS.items() if grammar.fullmatch(text)]
            if len(marks) == 1 and marks[0] not in seen:
                seen[marks[0]] = f"{quoted(cell)} at {table.locate(row, column)}"
    if len(seen) > 1:
        raise InputError(
            f"it mixes decimal marks: {seen['.']} needs a point, and {seen[',']} a comma. Write "
            f"all times alike; {flag('decimal')} shows which to mend"
        )
    return next(iter(seen), None)
