"""Excel workbooks to grids of cells, so that they are read by the same rules as text."""

import warnings
from collections.abc import Iterator
from contextlib import closing, contextmanager
from datetime import datetime
from decimal import Decimal
from typing import Any

from torchsmc.data.source import Source, abridge
from torchsmc.data.tables.cells import Grid
from torchsmc.data.tables.layout import lines_to_keep


def read_grid(source: Source) -> Grid:
    """The chosen sheet, or else the only one that holds numbers."""
    with _open(source, data_only=True) as book:
        sheet = _choose_sheet(source, book.worksheets)
        rows = []
        blanks: set[str] = set()
        for cells in _rows(sheet):
            rows.append([_as_text(cell.value) for cell in cells])
            blanks.update(cell.coordinate for cell in cells if _may_be_uncomputed(cell))
    if blanks:
        _refuse_uncomputed_formulas(source, sheet.title, blanks)
    while rows and not any(rows[-1]):
        rows.pop()
    width = max(map(len, rows), default=0)
    source.check_size(8 * width * len(rows), "the sheet")
    kept = [(number, rows[number - 1]) for number in lines_to_keep(source, len(rows))]
    margin = min((_indent(row) for _, row in kept if any(row)), default=0)
    return Grid.from_rows((n, (row + [""] * (width - len(row)))[margin:]) for n, row in kept)


@contextmanager
def _open(source: Source, *, data_only: bool) -> Iterator[Any]:
    import openpyxl  # slow to import, and most files do not need it

    # From a stream, because openpyxl would go by the file's extension.
    with source.path.open("rb") as stream, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles, which are not read
        with closing(openpyxl.load_workbook(stream, read_only=True, data_only=data_only)) as book:
            yield book


def _rows(sheet: Any) -> Iterator[Any]:
    sheet.reset_dimensions()  # some writers state a size that cuts the data short
    yield from sheet.iter_rows()


def _indent(row: list[str]) -> int:
    return next(index for index, cell in enumerate(row) if cell)


def _choose_sheet(source: Source, sheets: list[Any]) -> Any:
    wanted, titles = source.options.sheet, [sheet.title for sheet in sheets]
    if wanted is not None:
        matches = [sheet for sheet in sheets if sheet.title.casefold() == str(wanted).casefold()]
        matches += sheets[wanted : wanted + 1] if isinstance(wanted, int) else []
        if not matches:
            raise source.error(f"sheet names {wanted!r}, but the sheets are {abridge(titles)}")
        return matches[0]
    if len(sheets) == 1:
        return sheets[0]
    numeric = [sheet for sheet in sheets if _holds_numbers(sheet)] or sheets[:1]
    if len(numeric) > 1:
        names = abridge([repr(sheet.title) for sheet in numeric])
        raise source.error(f"the sheets {names} all hold numbers; choose one with sheet")
    source.note(f"read sheet {numeric[0].title!r} of {abridge(titles)}")
    return numeric[0]


def _holds_numbers(sheet: Any) -> bool:
    return any(type(cell.value) in (int, float) for row in _rows(sheet) for cell in row)


def _as_text(value: object) -> str:
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    if isinstance(value, float):
        # 1.234 becomes 1234e-3, which means the same whatever marks the text cells use.
        sign, digits, exponent = Decimal(repr(value)).as_tuple()
        return f"{'-' * sign}{''.join(map(str, digits))}e{exponent}"
    if isinstance(value, datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    return "" if value is None else str(value)


def _may_be_uncomputed(cell: Any) -> bool:
    return cell.value is None and cell.data_type == "n" and hasattr(cell, "coordinate")


def _refuse_uncomputed_formulas(source: Source, title: str, blanks: set[str]) -> None:
    """A formula that a script wrote has no stored result, and would pass for a missing value."""
    with _open(source, data_only=False) as book:
        for cells in _rows(book[title]):
            for cell in cells:
                if cell.data_type == "f" and cell.coordinate in blanks:
                    raise source.error(
                        f"the formula in cell {cell.coordinate} has no stored result; "
                        "open the workbook in a spreadsheet program and save it",
                        cell.row,
                    )
