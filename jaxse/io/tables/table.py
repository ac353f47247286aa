"""A decoded table, and the options that settle what a file leaves ambiguous."""

import codecs
import re
import unicodedata
import warnings
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd

from jaxse.errors import InputError, JaxseWarning

DateOrder = Literal["day-first", "month-first", "year-first"]
DecimalMark = Literal[".", ","]

MISSING_WORDS = ("", "nan", "na", "n/a", "#n/a", "<na>", "null", "none")


@dataclass(frozen=True)
class TableFormat:
    """What to assume where a file can be read in two ways. None means: detect it, or refuse."""

    date_order: DateOrder | None = None
    decimal: DecimalMark | None = None
    encoding: str | None = None
    sheet: str | None = None

    def __post_init__(self) -> None:
        for option, allowed in (("date_order", DateOrder), ("decimal", DecimalMark)):
            if getattr(self, option) not in (None, *get_args(allowed)):
                raise InputError(
                    f"{option_name(option)} is {getattr(self, option)!r}. "
                    f"Use one of {listing(map(repr, get_args(allowed)))}."
                )
        try:
            codecs.lookup(self.encoding or "utf-8")
        except LookupError:
            raise InputError(
                f"{option_name('encoding')} is {self.encoding!r}, which is unknown. "
                "Use a name such as utf-8, cp1252 or gbk."
            ) from None


DETECT = TableFormat()


@dataclass(frozen=True, eq=False)
class Table:
    """Named columns of cells as they were stored, with the row numbers that the user sees."""

    source: str
    names: list[str]
    columns: list[pd.Series]
    rows: np.ndarray
    format: TableFormat
    separator: str | None = None  # None where the source is not delimited text
    guessed_encoding: bool = False

    @cached_property
    def keys(self) -> list[str]:
        return [column_key(name) for name in self.names]

    def find(self, *keys: str) -> int | None:
        """The position of the column with the first of these keys that the table has."""
        for key in keys:
            if self.keys.count(key) > 1:
                raise InputError(f"{self.source} has several columns named {key!r}. Keep one.")
            if key in self.keys:
                return self.keys.index(key)
        return None

    def take(self, selection: np.ndarray) -> "Table":
        columns = [column[selection] for column in self.columns]
        return replace(self, columns=columns, rows=self.rows[selection])

    def words(self, column: int | None) -> tuple[np.ndarray, list[str]]:
        """A code for each row, and the distinct lower-case words. A blank is the word ""."""
        if column is None:
            return np.zeros(len(self.rows), dtype=int), [""]
        codes, cells = self.columns[column].factorize()
        words = [plain_text(cell) for cell in cells.tolist()] + [""]
        merged, distinct = pd.factorize(
            np.array(["" if word in MISSING_WORDS else word for word in words], dtype=object)
        )
        return merged[codes], distinct.tolist()

    def error(self, position: Any, column: int | None, problem: str) -> InputError:
        """An error at a row. With a column, `problem` continues a sentence about its cell."""
        place = f"{self.source}, row {self.rows[position]}"
        if column is None:
            return InputError(f"{place}: {problem}")
        cell = self.columns[column].iloc[position]
        shown = "a blank" if is_blank(cell) else repr(str(cell)[:60])
        return InputError(f"{place}, column {self.names[column]!r}: {shown} {problem}")

    def refuse(self, is_wrong: np.ndarray, column: int | None, problem: str) -> None:
        if is_wrong.any():
            raise self.error(is_wrong.argmax(), column, problem)


def warn(source: str, doubt: str) -> None:
    warnings.warn(f"{source}: {doubt}", JaxseWarning, stacklevel=2)


def is_blank(cell: Any) -> bool:
    return not cell.strip() if isinstance(cell, str) else pd.isna(cell) is True


def plain_text(cell: Any) -> str:
    return unicodedata.normalize("NFKC", str(cell)).strip().lower()


def column_key(name: Any) -> str:
    """`Std Dev`, `std-dev` and `StdDev` all name one column, as do `3` and `3.0`."""
    return re.sub(r"[\s_\-\ufeff]+|\.0+$|\.(?!\d)", "", plain_text(name))


def option_name(field: str) -> str:
    return f"{field} (--{field.replace('_', '-')})"


def listing(items: Iterable[Any], limit: int = 12) -> str:
    words = [str(item) for item in items]
    rest = f" and {len(words) - limit} more" if len(words) > limit else ""
    return ", ".join(words[:limit]) + rest
