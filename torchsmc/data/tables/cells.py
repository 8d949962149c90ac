"""Cells of text, and a first guess at what each one holds."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

MISSING_MARKS = {
    *("", ".", "..", "?", "na", "n/a", "n.a.", "nd", "nan", "-nan", "nat", "null", "none"),
    *("<na>", "#n/a", "#na", "#nv", "missing"),
}
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
_CLOCK = r"\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[ap]m)?(?: ?(?:z|utc|gmt|[-+]\d\d:?\d*))?"
_DAY = "|".join(
    [
        r"\d{4}[-/.]\d\d?[-/.]\d\d?",
        r"\d\d?[-/.]\d\d?[-/.](?:\d{4}|\d\d)",
        r"\d{4}[-/]\d\d?|\d\d?[-/]\d{4}",
        r"\d{4}[- :]?[qmw]\d\d?|q\d[- /]?\d{4}",
        rf"\d{{4}}[-/ ]?{_MONTH}",
        rf"{_WEEKDAY}(?:\d{{1,4}}(?:st|nd|rd|th|\.)?[-/ ]?)?{_MONTH}[-/ ]?\d{{1,4}}"
        r"(?:(?:st|nd|rd|th)?,?[-/ ]\d{2,4})?",
    ]
)
# These patterns run both in `re` and in Arrow, so they keep to the syntax that the two share.
DATE = rf"(?i)(?:(?:{_DAY})(?:(?:t|,? ){_CLOCK})?|{_CLOCK})"
NUMBER = (
    r"(?i)[-+−–(]?[$€£¥]? ?[-+−–]?[.,]?\d(?:[\d.,'’ \xa0" + "\u202f\u2009" + r"]*[\d.])?"
    r"(?:[ed][-+−]?\d+)?[ \xa0]?[$€£¥%]?[-)]?"
)
NEAR_NUMBER = (
    r"(?i)(?:\W{0,3}\d.*|.*\d[.,]\d.*|-?[lo][.,]\d+|[-+]?inf(?:inity)?|#[\w/]+[!?]"
    r"|(?:about|approx|ca|circa|usd|eur|gbp)\.? \d.*)"
)


def is_missing(cell: str) -> bool:
    return cell.casefold() in MISSING_MARKS


def is_date(cell: str) -> bool:
    return re.fullmatch(DATE, cell) is not None


def is_value(cell: str) -> bool:
    """A number in any convention, or a date."""
    return re.fullmatch(NUMBER, cell) is not None or is_date(cell)


def is_word(cell: str) -> bool:
    """Text that is neither a value, nor a missing one, nor a number with a slip in it."""
    return not (is_missing(cell) or is_value(cell) or re.fullmatch(NEAR_NUMBER, cell))


@dataclass(frozen=True)
class Grid:
    """Rows of unequal width, each with the number of the line that it came from.

    The cells lie in one Arrow array, because a Python string for each would cost gigabytes.
    """

    cells: pa.Array
    starts: np.ndarray
    widths: np.ndarray
    filled_widths: np.ndarray  # up to the last cell that is not empty
    lines: np.ndarray

    @classmethod
    def from_rows(cls, numbered_rows: Iterable[tuple[int, Sequence[str]]]) -> Grid:
        lines: list[int] = []
        chunks = [pa.array([], pa.large_list(pa.large_string()))]
        remaining = iter(numbered_rows)
        while chunk := list(islice(remaining, 512)):
            lines += [line for line, _ in chunk]
            chunks.append(pa.array([row for _, row in chunk], chunks[0].type))
        return cls._from_lists(pa.concat_arrays(chunks), lines)

    @classmethod
    def from_unquoted_lines(cls, lines: list[str], numbers: list[int], separator: str) -> Grid:
        """The same as splitting with `csv`, several times faster."""
        text = pa.array(lines, pa.large_string())
        trimmed = pc.utf8_trim(text, " \t\xa0" if separator == " " else " \xa0")
        if separator == " ":
            rows = pc.ascii_split_whitespace(trimmed)
        else:
            rows = pc.split_pattern(trimmed, separator)
        grid = cls._from_lists(rows, numbers)
        return replace(grid, widths=np.where(pc.binary_length(trimmed), grid.widths, 0))

    @classmethod
    def _from_lists(cls, rows: pa.Array, lines: list[int]) -> Grid:
        cells = pc.utf8_trim(rows.flatten(), " \t\r\n\xa0\u200b\ufeff\x1a")
        offsets = rows.offsets.to_numpy()
        filled = np.flatnonzero(pc.binary_length(cells).to_numpy())
        last_filled = np.append(-1, filled)[np.searchsorted(filled, offsets[1:])]
        filled_widths = np.maximum(last_filled + 1 - offsets[:-1], 0)
        return cls(cells, offsets[:-1], np.diff(offsets), filled_widths, np.array(lines, int))

    def __len__(self) -> int:
        return len(self.lines)

    def __getitem__(self, rows: slice | np.ndarray) -> Grid:
        parts = (self.starts, self.widths, self.filled_widths, self.lines)
        return Grid(self.cells, *(part[rows] for part in parts))

    def row(self, index: int) -> list[str]:
        return list(self.cells.slice(self.starts[index], self.widths[index]).to_pylist())

    def column(self, index: int) -> pd.Series:
        """One column, indexed by line number. Rows that are too short give empty cells."""
        positions = pa.array(self.starts + index, mask=index >= self.widths)
        cells = self.cells.take(positions).fill_null("")
        return pd.Series(pd.arrays.ArrowExtensionArray(cells), self.lines).astype("string[pyarrow]")
