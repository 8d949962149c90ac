"""Columns of text to numbers, in the convention that the file itself shows."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
import pyarrow as pa

from torchsmc.data.source import Source
from torchsmc.data.tables.cells import MISSING_MARKS, NEAR_NUMBER, NUMBER

_OTHER_MARK = {".": ",", ",": "."}
_EITHER_WAY = r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}"
_TRUTH_VALUES = {"true": 1.0, "false": 0.0}


def is_text(column: pd.Series) -> bool:
    return isinstance(column.dtype, pd.StringDtype)


def present(source: Source, column: pd.Series) -> pd.Series:
    """The cells that are not missing."""
    column = column.dropna()
    if not is_text(column):
        return column
    marks = MISSING_MARKS | {str(mark).lower() for mark in source.options.missing or ()}
    return column[~column.str.lower().isin(marks)]


def holds_numbers(source: Source, column: pd.Series) -> bool:
    """One number is enough, so that slips raise an error instead of making a column text."""
    if not is_text(column):
        return column.dtype.kind in "biuf" or bool(column.isna().all())
    cells = present(source, column)
    return bool(
        cells.empty
        or cells.head(100).str.fullmatch(NUMBER).any()
        or cells.str.fullmatch(NUMBER).any()
        or cells.str.fullmatch(NEAR_NUMBER).mean() >= 0.5
        or cells.str.lower().isin(_TRUTH_VALUES).all()
    )


def parse_numbers(source: Source, columns: Sequence[pd.Series]) -> np.ndarray:
    """`[rows, columns]` in float64, with NaN where a cell is missing."""
    texts = {
        index: _tidy(source, present(source, column))
        for index, column in enumerate(columns)
        if is_text(column)
    }
    shown = {index: _decimal_mark_shown(cells) for index, cells in texts.items()}
    marks_in_file = {mark for mark in shown.values() if mark}
    parsed = []
    for index, column in enumerate(columns):
        if index in texts:
            decimal = _decimal_mark(source, texts[index], shown[index], marks_in_file)
            numbers = _convert(source, texts[index], decimal, column).reindex(column.index)
        elif column.dtype.kind in "biuf" or column.isna().all():
            numbers = column
        else:
            raise source.error(f"column {column.name!r} holds {column.dtype}, not numbers")
        values = numbers.to_numpy(np.float64, na_value=np.nan)
        if np.isinf(values).any():
            raise _not_a_number(source, column, column.index[np.isinf(values)], "a finite number")
        parsed.append(values)
    return mark_missing(source, np.stack(parsed, axis=1))


def mark_missing(source: Source, values: np.ndarray) -> np.ndarray:
    """Turn the user's codes for a missing value, such as -999, into NaN."""
    codes = pd.to_numeric(pd.Series(source.options.missing or [], dtype=object), errors="coerce")
    return np.where(np.isin(values, codes.to_numpy(float)), np.nan, values)


def _not_a_number(source: Source, column: pd.Series, lines: pd.Index, wanted: str) -> Exception:
    cell = str(column[lines[0]])
    more = f" (nor are {len(lines) - 1} more)" if len(lines) > 1 else ""
    return source.error(
        f"{cell!r} in column {column.name!r} is not {wanted}{more}. Correct it, or set "
        f"missing=[{cell!r}] to read it as missing, or leave the column out of columns.",
        lines[0],
    )


def _tidy(source: Source, cells: pd.Series) -> pd.Series:
    """Rewrite signs, spaces and a unit that the whole column shares in plain ASCII."""
    if not cells.str.contains(r"[^-+0-9.,eE]|[^eE]-$").any():
        return cells
    if cells.str.lower().isin(_TRUTH_VALUES).all():
        return cells.str.lower().map(_TRUTH_VALUES).astype(int).astype(cells.dtype)
    cells = cells.str.normalize("NFKC").str.replace("[−–]", "-", regex=True).str.replace("’", "'")
    for unit in "$€£¥%":
        if cells.str.contains(unit, regex=False).all():
            cells = cells.str.replace(f" ?{re.escape(unit)} ?", "", regex=True)
            source.note(f"the sign {unit} is dropped from column {cells.name!r}")
    cells = cells.str.replace(r"^\(([\d.,' ]+)\)$", r"-\1", regex=True)
    cells = cells.str.replace(r"^([\d.,' ]+)-$", r"-\1", regex=True)
    return cells.str.replace(r"(\d)[dD]([-+]\d)", r"\1e\2", regex=True)  # Fortran's exponent


def _pattern(decimal: str, thousands: str | None = None) -> str:
    marks = _OTHER_MARK[decimal] + " '" if thousands is None else thousands
    # Groups of two, before the last, are the Indian way.
    grouped = [rf"[1-9][0-9]{{0,2}}(?:[{mark}][0-9]{{3}})+" for mark in marks]
    grouped += [r"[1-9][0-9]?(?:,[0-9][0-9])+,[0-9]{3}"] * ("," in marks)
    whole = "|".join([r"[0-9]+", *grouped])
    return rf"[-+]?(?:(?:{whole})(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+)(?:[eE][-+]?[0-9]+)?"


def _decimal_mark_shown(cells: pd.Series) -> str | None:
    """The mark that most of the cells which can be read in only one way ask for."""
    if not cells.str.contains(",", regex=False).any():
        cells = cells.head(1000)
    point, comma = (cells.str.fullmatch(_pattern(mark)) for mark in ".,")
    lead = int(point.sum()) - int(comma.sum())
    return None if lead == 0 else "." if lead > 0 else ","


def _decimal_mark(source: Source, cells: pd.Series, shown: str | None, in_file: set[str]) -> str:
    options = source.options
    if stated := options.decimal or _OTHER_MARK.get(options.thousands or "") or shown:
        return stated
    if len(in_file) == 1:
        return next(iter(in_file))
    unclear = cells[cells.str.fullmatch(_EITHER_WAY)]
    if unclear.empty:
        return "."
    cell = unclear.iloc[0]
    mark = cell[-4]
    if options.thousands is not None or (mark == "." and source.separator != ";"):
        return mark
    # 963 beside 1,120 is a count that crosses a thousand, and no 1.12.
    if (mark == "," and source.separator == ",") or cells.str.fullmatch(r"[-+]?\d{3}").any():
        source.warn(
            f"{cell!r} in column {cells.name!r} is read as {cell.replace(mark, '')}; "
            f"set decimal={mark!r} if that is wrong"
        )
        return _OTHER_MARK[mark]
    raise source.error(
        f"{cell!r} in column {cells.name!r} is ambiguous: set decimal={mark!r} to read it as "
        f"{cell.replace(mark, '.')}, or thousands={mark!r} to read it as {cell.replace(mark, '')}",
        unclear.index[0],
    )


def _convert(source: Source, cells: pd.Series, decimal: str, original: pd.Series) -> pd.Series:
    valid = cells.str.fullmatch(_pattern(decimal, source.options.thousands))
    if not valid.all():
        wanted = "a number" if decimal == "." else "a number with a decimal comma"
        raise _not_a_number(source, original, cells.index[~valid], wanted)
    grouped = cells.str.contains(f"[{_OTHER_MARK[decimal]} ']")
    plain = cells
    if grouped.any():
        plain = plain.str.replace(f"[{_OTHER_MARK[decimal]} ']", "", regex=True)
    if decimal == ",":
        plain = plain.str.replace(",", ".", regex=False)
    numbers = pd.Series(np.asarray(pa.array(plain).cast(pa.float64())), cells.index)

    # A lone 1,234 among 1.233 and 1.235 is a slip of the finger, and no thousand.
    if grouped.any() and source.options.thousands is None:
        fractional = cells.str.contains(decimal, regex=False)
        unclear = grouped & cells.str.fullmatch(_EITHER_WAY)
        suspects = unclear & (numbers.abs() > 100 * numbers[fractional].abs().median())
        if suspects.any():
            line = cells.index[suspects][0]
            raise source.error(
                f"{original[line]!r} in column {cells.name!r} would be a hundred times its "
                f"neighbours. Correct it, or set thousands={_OTHER_MARK[decimal]!r} if it is.",
                line,
            )
    return numbers
