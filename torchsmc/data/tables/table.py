"""A table to sequences: which columns are values, inputs, times and ids, and the rows' order."""

import difflib
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence

import numpy as np
import pandas as pd
import torch

from torchsmc.data.series import Series
from torchsmc.data.source import Name, Source, abridge
from torchsmc.data.tables.numbers import holds_numbers, parse_numbers, present
from torchsmc.data.tables.times import (
    combine_time_columns,
    holds_dates,
    is_cyclic_name,
    is_time_name,
    parse_times,
)

_ID_NAME = re.compile(r"(.+[_ ])?id|series|sequence|ticker|symbol|subject")
_ROW_LABEL_NAME = re.compile(r"|index|idx|row|rownames|#|unnamed: 0")


def fold(name: object) -> str:
    """A name as it is compared: letter case, spaces around it and Unicode form do not count."""
    return unicodedata.normalize("NFKC", str(name)).strip().casefold()


def natural_order(name: str) -> list[str | int]:
    """A sort key that puts "run2" before "run10"."""
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"(\d+)", name))]


def table_to_series(source: Source, table: pd.DataFrame) -> Series:
    """Give each column its role, and cut the rows into sequences in order of time."""
    if table.empty:
        raise source.error("there are no rows of numbers")
    options = source.options
    free = _FreeColumns(source, table)
    values = free.take_all(options.columns, "columns")
    inputs = free.take_all(options.inputs, "inputs")
    ids = None if options.id is None or options.id is False else free.take(options.id, "id")
    time = _take_time(source, free)
    times = None if time is None else parse_times(source, time)
    if options.id is None:
        ids = _take_ids(source, free, times)
    values = values or _take_values(source, free)
    if free.columns:
        source.note(f"columns left out: {abridge([repr(name) for name in free.columns])}")

    codes, names = _number_the_series(source, ids, len(table))
    if time is not None and times is not None and _starts_over(source, time, times, codes):
        source.warn(f"column {time.name!r} starts over, so it is left out and the order is kept")
        time = times = None
    order = _row_order(source, codes, times, time)
    lengths = np.bincount(codes)
    width = len(values) + len(inputs)
    source.check_size(8 * len(lengths) * int(lengths.max()) * width, "the padded batch")
    numbers = parse_numbers(source, values + inputs)
    for column, gaps in zip(inputs, np.isnan(numbers[:, len(values) :]).T, strict=True):
        if gaps.any():
            cause = f"the input {column.name!r} is missing; only value columns may have gaps"
            raise source.error(cause, table.index[gaps][0])
    padded = np.zeros((len(lengths), lengths.max(), width))
    padded[np.arange(lengths.max()) < lengths[:, None]] = numbers[order]
    batch = torch.from_numpy(padded)
    return Series(
        values=batch[..., : len(values)].contiguous(),
        lengths=torch.from_numpy(lengths),
        columns=[str(column.name) for column in values],
        ids=names,
        inputs=batch[..., len(values) :].contiguous() if inputs else None,
        input_columns=[str(column.name) for column in inputs],
        times=None if times is None else np.split(times[order], lengths.cumsum()[:-1]),
        time_column=None if time is None else str(time.name),
    )


class _FreeColumns:
    """The columns that have no role yet, under names that are all different."""

    def __init__(self, source: Source, table: pd.DataFrame) -> None:
        self.source = source
        given = [str(name).strip() for name in table.columns]
        self.names = [name or f"column_{j}" for j, name in enumerate(given, 1)]
        repeats = Counter(self.names)
        self.names = [f"{n}_{j}" if repeats[n] > 1 else n for j, n in enumerate(self.names, 1)]
        if repeated := [name for name, count in repeats.items() if count > 1]:
            source.note(f"repeated names get their column's number: {abridge(repeated)}")
        self.columns = {name: table.iloc[:, j].rename(name) for j, name in enumerate(self.names)}
        self.row_labels = self.names[0] if _ROW_LABEL_NAME.fullmatch(fold(given[0])) else None

    def take(self, wanted: Name, option: str) -> pd.Series:
        """The column with this name, in any letter case, or else at this position from 0."""
        matches = [name for name in self.names if name == str(wanted)]
        matches = matches or [name for name in self.names if fold(name) == fold(wanted)]
        if not matches and type(wanted) is int and -len(self.names) <= wanted < len(self.names):
            matches = [self.names[wanted]]
        if len(matches) != 1:
            close = difflib.get_close_matches(str(wanted), self.names, n=1)
            raise self.source.error(
                f"{option} names {wanted!r}, but the columns are {abridge(self.names, 30)}"
                + (f". Did you mean {close[0]!r}?" if close else "")
            )
        if matches[0] not in self.columns:
            raise self.source.error(f"column {matches[0]!r} is named twice, once in {option}")
        return self.columns.pop(matches[0])

    def take_all(self, wanted: Sequence[Name] | None, option: str) -> list[pd.Series]:
        return [self.take(name, option) for name in wanted or ()]


def _counts_rows(column: pd.Series) -> tuple[bool, bool]:
    """Whether a column goes up or down by one in each row, and whether it does so in years."""
    numbers = pd.to_numeric(column.head(1000), errors="coerce").to_numpy(float, na_value=np.nan)
    counts = set(np.diff(numbers)) in ({1}, {-1}) and numbers[0] % 1 == 0
    return counts, counts and len(numbers) > 2 and 1500 <= numbers[0] <= 2200


def _take_time(source: Source, free: _FreeColumns) -> pd.Series | None:
    """The time column. Others that hold times too are no values either."""
    chosen = source.options.time
    time = None if chosen is None or chosen is False else free.take(chosen, "time")
    columns = [column for column in free.columns.values() if not present(source, column).empty]
    dated = [column for column in columns if holds_dates(source, column)]
    named = [column for column in columns if _is_named_time(column)]
    candidates = list({column.name: column for column in dated + named}.values())
    if not candidates and len(columns) > 1 and columns[0].name == free.names[0]:
        counts, in_years = _counts_rows(columns[0])
        if in_years or (counts and free.names[0] == "column_1" and len(columns[0]) >= 10):
            candidates = columns[:1]
    if chosen is None and (joined := combine_time_columns(source, candidates)):
        time, *parts = joined
        used = {part.name for part in parts}
    else:
        usable = [c for c in candidates if holds_dates(source, c) or holds_numbers(source, c)]
        time = next(iter(usable), None) if chosen is None else time
        used = set() if time is None else {time.name}
    for column in candidates:
        del free.columns[str(column.name)]
        if column.name not in used:
            source.note(f"column {column.name!r} is left out, as it holds times")
    return time


def _is_named_time(column: pd.Series) -> bool:
    """A capital T is as often a temperature, so it has to run in one direction."""
    if column.name != "T":
        return is_time_name(column.name)
    numbers = pd.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan)
    return bool((numbers % 1 == 0).all() and (np.abs(np.diff(numbers)) == 1).mean() > 0.5)


def _take_ids(source: Source, free: _FreeColumns, times: np.ndarray | None) -> pd.Series | None:
    """A column named as an id, or else the one column of text that tells equal times apart."""
    named = [name for name in free.columns if _ID_NAME.fullmatch(fold(name))]
    if named and times is None and not free.columns[named[0]].duplicated().any():
        del free.columns[named[0]]
        source.note(f"column {named[0]!r} is left out, as it only labels the rows")
        return None
    if times is not None and not pd.Index(times).has_duplicates:
        for name in named:
            if not free.columns[name].duplicated().any():
                del free.columns[name]
                source.note(f"column {name!r} is left out, as it only labels the rows")
        named = [name for name in named if name in free.columns]
    elif times is not None and not named:
        named = [
            name
            for name, column in free.columns.items()
            if not holds_numbers(source, column)
            and column.duplicated().any()
            and not pd.MultiIndex.from_arrays([column, times]).has_duplicates
        ]
    if len(named) > 1:
        raise source.error(f"any of {abridge(named)} could name the series; set id to one of them")
    if named:
        source.note(f"column {named[0]!r} names the series; id=False reads the rows as one")
    return free.columns.pop(named[0]) if named else None


def _take_values(source: Source, free: _FreeColumns) -> list[pd.Series]:
    names = [name for name, column in free.columns.items() if holds_numbers(source, column)]
    if free.row_labels in names and len(names) > 1:
        labels = pd.to_numeric(free.columns[free.row_labels], errors="coerce")
        if (labels % 1 == 0).all() and labels.is_unique:
            names.remove(free.row_labels)
    if not names:
        raise source.error(
            f"no column of values is left among {abridge(free.names)}; choose some with columns"
        )
    return [free.columns.pop(name) for name in names]


def _number_the_series(
    source: Source, ids: pd.Series | None, num_rows: int
) -> tuple[np.ndarray, list[str]]:
    """Each row's place in the batch. Ids are sorted, so that the rows' order does not matter."""
    if ids is None:
        return np.zeros(num_rows, int), [source.path.stem]
    labels = ids.astype("string[pyarrow]").fillna("")
    if (labels == "").any():
        cause = f"the id in column {ids.name!r} is missing; every row needs one"
        raise source.error(cause, labels.index[labels == ""][0])
    names = sorted(labels.unique(), key=lambda name: (natural_order(name), name))
    spellings = Counter(map(fold, names))
    if alike := [name for name in names if spellings[fold(name)] > 1]:
        source.warn(f"the ids {abridge(alike)} look alike, but are read as different series")
    return pd.Index(names).get_indexer(labels), names


def _starts_over(source: Source, time: pd.Series, times: np.ndarray, codes: np.ndarray) -> bool:
    if source.options.time is not None or times.dtype.kind == "M" or not is_cyclic_name(time.name):
        return False
    order = np.argsort(codes, kind="stable")
    gaps = np.diff(times[order])[np.diff(codes[order]) == 0]
    return not ((gaps > 0).all() or (gaps < 0).all())


def _row_order(
    source: Source, codes: np.ndarray, times: np.ndarray | None, time: pd.Series | None
) -> np.ndarray:
    if times is None or time is None:
        return np.argsort(codes, kind="stable")
    order = np.lexsort((times, codes))
    same_series = np.diff(codes[order]) == 0
    repeats = np.flatnonzero(same_series & (times[order][1:] == times[order][:-1]))
    if len(repeats):
        first, second = time.index[order[repeats[0] : repeats[0] + 2]]
        raise source.error(
            f"the time {str(time[second])!r} in column {time.name!r} repeats {source.line_word} "
            f"{first}. Set id to the column that names the series, or time=False to keep "
            "every row in the file's order.",
            second,
        )
    backwards = np.diff(order)[same_series] < 0
    if backwards.any() and backwards.all():
        source.note("the newest row came first, so the order is reversed")
    elif backwards.any():
        line = time.index[order[1:][same_series][backwards][0]]
        if source.options.time is None and times.dtype.kind == "f":
            raise source.error(
                f"column {time.name!r} is named like a time but is not in order; set "
                f"time={time.name!r} to sort by it, or name it in columns if it is a value",
                line,
            )
        source.warn(
            f"the rows are not in order of {time.name!r} (see {source.line_word} {line}), "
            "so they are sorted; time=False keeps the file's order"
        )
    return order
