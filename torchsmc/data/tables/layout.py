"""Finding the table in a grid of cells: title, header, body and footer.

A line is left out only when it cannot be a row of data with a slip in it, and always with a note.
"""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np
import pandas as pd

from torchsmc.data.series import default_names
from torchsmc.data.source import Source, abridge
from torchsmc.data.tables.cells import Grid, is_date, is_missing, is_value, is_word
from torchsmc.data.tables.times import is_time_name

_SAMPLE_ROWS = 200
_SUMMARY = re.compile(
    r"(?i)(grand |sub)?(totals?|sum|summe|gesamt|mean|average|median|min|max|count|std|sources?"
    r"|notes?)\b.*"
)
_UNIT = re.compile(r"[(\[].*[)\]]|[^\w]*|(?i:units?|usd|eur|gbp)|°\w|\w+/\w+")


def lines_to_keep(source: Source, count: int) -> list[int]:
    """The line numbers, from 1, that `skip_rows` and `skip_footer` leave."""
    skip, last = source.options.skip_rows or 0, count - (source.options.skip_footer or 0)
    if isinstance(skip, int):
        return list(range(skip + 1, last + 1))
    skipped = set(skip)
    return [number for number in range(1, last + 1) if number not in skipped]


def find_table(source: Source, grid: Grid, comment: Sequence[str] = ()) -> pd.DataFrame:
    """The body's cells under their column names, indexed by line number."""
    rows = grid[grid.filled_widths > 0]
    if not len(rows):
        raise source.error("the file is empty")
    shape = _Shape(source, rows)
    names, start = _find_header(source, rows, shape)
    names_in_comment = len(comment) == shape.width and all(map(is_word, comment))
    if names is None and source.options.header is None and names_in_comment:
        names = list(comment)  # as numpy.savetxt writes a header
    stop = _find_footer(source, rows, shape, start)
    if start >= stop:
        raise source.error("there are no rows of numbers")
    if names is None:
        source.note("no header line, so the columns are numbered")

    first_line = rows.lines[start]
    if names is not None and start > 0:
        first_line = rows.lines[start - 1] + 1
    span = grid[(grid.lines >= first_line) & (grid.lines <= rows.lines[stop - 1])]
    names = _fit_names(source, names, rows[start:stop], shape.width)
    table = pd.DataFrame({index: span.column(index) for index in range(len(names))})
    table = table[_rows_to_keep(source, span, names, shape)]
    return table.set_axis(names, axis="columns")


class _Shape:
    """What a typical row of the table looks like: its width, and where its values stand."""

    def __init__(self, source: Source, rows: Grid) -> None:
        self.marks = {str(mark).casefold() for mark in source.options.missing or ()}
        spread = range(0, len(rows), len(rows) // _SAMPLE_ROWS + 1)
        sample = [row for row in map(rows.row, spread) if any(map(is_value, row))]
        if not sample:
            raise source.error(
                f"there are no rows of numbers; the last row is {_quote(rows.row(-1))}. "
                "Check the file, and the option separator.",
                rows.lines[-1],
            )
        self.width = Counter(len(row) for row in reversed(sample)).most_common(1)[0][0]
        columns = list(zip(*(row for row in sample if len(row) == self.width), strict=True))
        self.has_row_names = source.separator in (" ", "\t") and columns[0][0] == "1"
        self.used = [j for j, cells in enumerate(columns) if any(cells)]
        self.valued = [
            j
            for j in self.used
            if sum(map(is_value, columns[j])) >= max(sum(map(self.is_text, columns[j])), 1)
        ]
        self.dated = [j for j in self.valued if sum(map(is_date, columns[j])) > len(columns[j]) / 2]

    def is_text(self, cell: str) -> bool:
        return not (is_value(cell) or is_missing(cell) or cell.casefold() in self.marks)

    def at_values(self, row: list[str]) -> list[str]:
        return [row[j] if j < len(row) else "" for j in self.valued]

    def fits(self, row: list[str]) -> bool:
        cells = self.at_values(row)
        return len(row) >= self.width and any(cells) and not any(map(self.is_text, cells))

    def could_be_names(self, row: list[str]) -> bool:
        """Nearly every column has a cell, and most of those over values are not values."""
        cells, filled = self.at_values(row), sum(map(bool, row))
        if filled < len(self.used) - 1 or filled > self.width > 1:
            return False
        if filled == 1 and len(self.used) == 2 and row[0]:
            return self.has_row_names and len(row) == 1 and " " not in row[0]  # else a title
        if not any(map(is_value, cells)):
            return any(map(is_word, cells)) or (len(self.used) > 1 and not _has_decimals(cells))
        # Names that are numbers, such as maturities or years, beside the name of the time column.
        return any(map(is_time_name, cells)) and not any(map(is_date, cells))


def _has_decimals(cells: list[str]) -> bool:
    return any(re.search(r"\d[.,]\d", cell) for cell in cells)


def _quote(row: list[str]) -> str:
    text = " | ".join(cell for cell in row if cell)
    return repr(text if len(text) <= 60 else text[:57] + "...")


def _find_header(source: Source, rows: Grid, shape: _Shape) -> tuple[list[str] | None, int]:
    """The column names, if any, and the position of the first row of data."""
    if source.options.header is not None:
        return (rows.row(0), 1) if source.options.header else (None, 0)
    head = [rows.row(index) for index in range(min(len(rows), _SAMPLE_ROWS))]
    first_fit = next((i for i, row in enumerate(head) if shape.fits(row)), len(head))
    candidates = [i for i in range(first_fit) if shape.could_be_names(head[i])]
    start = first_fit
    if candidates:
        header, start = _choose_header(source, rows, candidates, shape)
    elif first_fit + 1 < len(head) and _is_numbered_header(source, rows[first_fit:], shape):
        header, start = first_fit, first_fit + 1
    else:
        header = None
        while start > 0 and not _is_title(head[start - 1]):
            start -= 1
    for index in range(start):
        if index != header:
            line = f"{source.line_word} {rows.lines[index]}"
            source.note(f"{line} left out, above the data: {_quote(head[index])}")
    return (None if header is None else head[header]), start


def _is_title(row: list[str]) -> bool:
    filled = [cell for cell in row if cell]
    return is_word(filled[0]) and sum(map(is_word, filled)) > 2 * sum(map(is_value, filled))


def _choose_header(
    source: Source, rows: Grid, candidates: list[int], shape: _Shape
) -> tuple[int, int]:
    """Among several lines of words, tell the names from a title above and units below."""
    last = candidates[-1]
    if len(candidates) == 1 or rows.lines[candidates[-2]] + 1 < rows.lines[last]:
        return last, last + 1
    upper, lower = rows.row(candidates[-2]), rows.row(last)
    filled_upper, filled_lower = sum(map(bool, upper)), sum(map(bool, lower))
    if (named := any(map(is_time_name, lower))) != any(map(is_time_name, upper)) and len(lower) > 1:
        return (last if named else candidates[-2]), last + 1
    units = [bool(_UNIT.fullmatch(cell)) for cell in lower if cell]
    if len(shape.used) > 1 and (sum(units) > len(units) / 2 or filled_lower < filled_upper):
        return candidates[-2], last + 1
    title = len(shape.used) == 1 and " " in "".join(upper) and not re.search(r"\d", "".join(lower))
    if filled_upper < filled_lower or title:
        return last, last + 1
    above, below = rows.lines[candidates[-2]], rows.lines[last]
    raise source.error(
        f"{_quote(lower)} is not a row of numbers, and either it or {_quote(upper)} above it "
        f"could be the header. Correct it, or set skip_rows=[{above}] or skip_rows=[{below}].",
        below,
    )


def _is_numbered_header(source: Source, rows: Grid, shape: _Shape) -> bool:
    """Whether a first row of numbers holds names: years, or the 0, 1, 2 that pandas writes."""
    first, second = rows.row(0), rows.row(1)
    if not first[0] and (0 in shape.dated or second[0] == "0") and all(first[1:]):
        return all(cell.isdigit() for cell in first[1:])
    names = shape.at_values(first)
    if len(names) > 2 and re.fullmatch(r"(19|20)\d\d", names[0]):
        return names == [str(int(names[0]) + j) for j in range(len(names))]
    if first != [str(j) for j in range(len(first))] or not all("." in cell for cell in second):
        return False
    if len(first) == 1:
        cause = "'0' could be the column's name or its first value; set header=True or header=False"
        raise source.error(cause, rows.lines[0])
    return True


def _find_footer(source: Source, rows: Grid, shape: _Shape, start: int) -> int:
    """The position just after the last row of data."""
    stop = len(rows)
    tail = {i: rows.row(i) for i in range(max(start, stop - _SAMPLE_ROWS), stop)}
    labels = Counter(cell for row in tail.values() for cell in set(row))
    fitting = [i for i, row in tail.items() if shape.fits(row)]
    set_apart = bool(fitting) and np.diff(rows.lines[fitting[-1] :][:2]).sum() > 1

    def is_footer(row: list[str]) -> bool:
        filled = [cell for cell in row if cell]
        words = [cell for cell in filled if is_word(cell) and shape.is_text(cell)]
        summaries = [cell for cell in words if _SUMMARY.fullmatch(cell) and labels[cell] == 1]
        if summaries and (not shape.fits(row) or not all(row[j] for j in shape.dated)):
            return True
        if len(filled) == 1 < len(shape.used) and re.search(r"\s[^\W\d]{4}", filled[0]):
            return not shape.fits(row)  # a footnote, which may begin with its number
        if not words or shape.fits(row) or (labels[words[0]] > 1 and not set_apart):
            return False
        if len(shape.used) == 1:
            return set_apart or len(re.findall(r"[^\W\d]{2,}", " ".join(row))) > 1
        if words[0] != filled[0]:
            return False
        is_prose = " " in filled[0] or len(filled) < len(shape.used)
        return set_apart or len(row) < shape.width or (is_prose and not any(map(is_value, filled)))

    while stop - 1 in tail and is_footer(tail[stop - 1]):
        stop -= 1
    for index in range(stop, len(rows)):
        line = f"{source.line_word} {rows.lines[index]}"
        source.note(f"{line} left out, below the data: {_quote(tail[index])}")
    return stop


def _fit_names(source: Source, names: list[str] | None, body: Grid, width: int) -> list[str]:
    """One name for each column, once every row is known to have the right number of cells."""
    used = int(body.filled_widths.max())
    if names is None:
        names = default_names(min(used, width))
    elif source.separator in (" ", "\t") and (body.filled_widths == len(names) + 1).all():
        names = ["", *names]  # R writes no name over its row names
    while len(names) > used and not names[-1]:
        names = names[:-1]
    wrong = np.flatnonzero((body.filled_widths > len(names)) | (body.widths < len(names)))
    if len(wrong):
        row = body.row(wrong[0])
        raise source.error(
            f"{_quote(row)} has {len(row)} cells, but the table has {len(names)} columns. "
            f"Correct the line, or set separator or skip_rows=[{body.lines[wrong[0]]}].",
            body.lines[wrong[0]],
        )
    return names


def _rows_to_keep(source: Source, span: Grid, names: list[str], shape: _Shape) -> np.ndarray:
    """Drop empty rows, except those that stand for a step at which all values are missing."""
    empty, choice = span.filled_widths == 0, source.options.empty_rows
    has_time = bool(shape.dated or source.options.time) or any(map(is_time_name, names))
    if has_time or choice == "skip" or not empty.any():
        return ~empty
    # In text, bare separators are empty cells, as pandas writes a row of NaN. A blank line is not.
    is_step = empty & ((choice == "missing") | (span.widths >= len(names)) & bool(source.separator))
    if choice is None and is_step.any():
        source.warn(
            f"rows of empty cells read as missing steps ({source.line_word} "
            f"{abridge(span.lines[is_step].tolist())}); empty_rows='skip' leaves them out"
        )
    if (skipped := empty & ~is_step).any():
        tell = source.warn if len(names) == 1 or not source.separator else source.note
        tell(
            f"empty rows left out ({source.line_word} {abridge(span.lines[skipped].tolist())}); "
            "empty_rows='missing' reads them as missing steps"
        )
    return ~empty | is_step
