"""Cells to numbers, under one decimal mark for all the columns read together."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxse.io.tables.table import MISSING_WORDS, Table, option_name

_GROUPING = {".": "[, '’]", ",": "[. '’]"}
_SPELLING = {
    mark: rf"^[+-]?((\d+|[1-9]\d{{0,2}}({grouping}\d{{3}})+)([{mark}]\d*)?|[{mark}]\d+)"
    r"([eE][+-]?\d+)?$"
    for mark, grouping in _GROUPING.items()
}
_NOT_A_NUMBER = (
    "is not a number. Correct it, leave it blank, or remove the row if it holds no data."
)


def read_numbers(table: Table, columns: Sequence[int]) -> np.ndarray:
    """Rows × columns of floats, NaN where a cell is blank."""
    numbers = np.full((len(columns), len(table.rows)), np.nan)
    texts = {}
    for n, column in enumerate(columns):
        cells = table.columns[column]
        if cells.dtype.kind in "iuf":
            numbers[n] = cells.to_numpy(dtype=float, na_value=np.nan)
        elif isinstance(cells.dtype, pd.ArrowDtype) and cells.dtype.kind == "U":
            texts[n] = pa.chunked_array(pa.array(cells)).cast(pa.string())
        else:
            numbers[n], texts[n] = _split_mixed(table, column)
    if texts:
        joined = pa.chunked_array([part for text in texts.values() for part in text.chunks])
        parsed = _parse(table, [columns[n] for n in texts], joined)
        for n, from_text in zip(texts, parsed.reshape(len(texts), -1), strict=True):
            np.copyto(numbers[n], from_text, where=~np.isnan(from_text))
    for n, column in enumerate(columns):
        table.refuse(np.isinf(numbers[n]), column, "is not finite. Correct it or leave it blank.")
    return numbers.T


def read_ids(table: Table, column: int) -> np.ndarray:
    ids = read_numbers(table, [column])[:, 0]
    table.refuse(
        (ids != np.round(ids)) | (np.abs(ids) > 2**53),
        column,
        "is not an id. Give the whole number that the network uses.",
    )
    return ids.astype(np.int64)


def is_number(text: str) -> bool:
    cell = _tidy(pa.chunked_array([[text]]))
    return any(pc.match_substring_regex(cell, rule)[0].as_py() for rule in _SPELLING.values())


def _split_mixed(table: Table, column: int) -> tuple[np.ndarray, pa.ChunkedArray]:
    """The cells stored as numbers, and those stored as text."""
    cells = table.columns[column].to_numpy(dtype=object)
    is_text = np.array([isinstance(cell, str) for cell in cells])
    is_flag = np.array([isinstance(cell, bool | np.bool_) for cell in cells])
    stored = np.where(is_text | is_flag | pd.isna(cells), None, cells)
    numbers = np.asarray(pd.to_numeric(stored, errors="coerce"), dtype=float)
    table.refuse(np.isnan(numbers) & ~is_text & ~pd.isna(cells), column, _NOT_A_NUMBER)
    return numbers, pa.chunked_array([pa.array(np.where(is_text, cells, None), pa.string())])


def _tidy(text: pa.ChunkedArray) -> pa.ChunkedArray:
    if not pc.all(pc.string_is_ascii(text), min_count=0).as_py():
        text = pc.replace_substring(pc.utf8_normalize(text, "NFKC"), "−", "-")
    text = pc.ascii_trim_whitespace(text)
    return pc.if_else(pc.is_in(pc.ascii_lower(text), pa.array(MISSING_WORDS)), None, text)


def _parse(table: Table, columns: list[int], text: pa.ChunkedArray) -> np.ndarray:
    def refuse(is_wrong: np.ndarray, problem: str) -> None:
        for column, in_column in zip(columns, is_wrong.reshape(len(columns), -1), strict=True):
            table.refuse(in_column, column, problem)

    text = _tidy(text)
    mark: str | None = table.format.decimal
    # Programs that group thousands with points do not separate cells with commas.
    expects_point = table.separator in (",", None)
    if mark == "." or (mark is None and expects_point):
        with suppress(pa.ArrowInvalid):
            return _floats(text)

    fits = {
        candidate: np.asarray(pc.match_substring_regex(text, rule).fill_null(True))
        for candidate, rule in _SPELLING.items()
    }
    refuse(~fits["."] & ~fits[","], _NOT_A_NUMBER)
    if mark is None:
        mark = "," if fits[","].sum() > fits["."].sum() else "."
        if fits["."].all() and fits[","].all():
            has_mark = pc.match_substring_regex(text, "," if expects_point else "[.,]")
            refuse(
                np.asarray(has_mark.fill_null(False)),
                "may have a decimal mark or a thousands separator. "
                f"Set {option_name('decimal')} to '.' or ','.",
            )
    refuse(
        ~fits[mark],
        f"does not fit the decimal mark {mark!r} of this table. "
        f"Use one mark throughout, or set {option_name('decimal')}.",
    )
    ungrouped = pc.replace_substring_regex(text, _GROUPING[mark], "")
    return _floats(pc.replace_substring(ungrouped, mark, "."))


def _floats(text: pa.ChunkedArray) -> np.ndarray:
    return text.cast(pa.float64()).to_numpy()
