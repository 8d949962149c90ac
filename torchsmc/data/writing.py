"""Results as CSV files that are safe to open in a spreadsheet."""

import os
import re
from pathlib import Path

import pandas as pd

_FORMULA = re.compile(r"\s*[=+\-@＝＋－＠]|[\t\r\n]")
_SIGNED_NUMBER = re.compile(r"[-+]\d+(\.\d*)?([eE][-+]?\d+)?")


def write_csv(frame: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    r"""Write a table in UTF-8, without its index. A failed write leaves an older file as it was.

    A name or a cell that a spreadsheet would run as a formula gets an apostrophe in front.

    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     file = pathlib.Path(folder, "out.csv")
    ...     write_csv(pd.DataFrame({"column": ["=A1"], "mean": [-1.5]}), file)
    ...     file.read_text()
    "column,mean\n'=A1,-1.5\n"
    """
    safe = frame.rename(columns=_as_text)
    texts = [str(name) for name in safe.columns]
    for index, dtype in enumerate(safe.dtypes):
        if dtype.kind not in "biufmM":
            column = safe.iloc[:, index].astype(object)
            replacements = {cell: _as_text(cell) for cell in column.dropna().unique()}
            safe.isetitem(index, column.map(replacements))
            texts += map(str, replacements)
    # Excel takes a file for UTF-8 only if it starts with a byte-order mark.
    encoding = "utf-8" if all(text.isascii() for text in texts) else "utf-8-sig"
    target = Path(path)
    target.parent.mkdir(parents=True, exist_ok=True)
    partial = target.with_name(f".{target.name}.{os.getpid()}.part")
    try:
        # With these line ends the writer quotes a cell that holds either of the two characters.
        safe.to_csv(partial, index=False, encoding=encoding, lineterminator="\r\n")
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


def _as_text(cell: object) -> object:
    if isinstance(cell, str) and _FORMULA.match(cell) and not _SIGNED_NUMBER.fullmatch(cell):
        return f"'{cell}"
    return cell
