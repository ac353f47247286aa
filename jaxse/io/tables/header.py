"""Finding the header among the first rows of a file."""

import re
from collections.abc import Collection, Sequence
from typing import Any

from jaxse.errors import InputError
from jaxse.io.tables.table import column_key, is_blank

SEARCHED_ROWS = 100

_DATA_CELL = re.compile(r"[-+−]?[.,]?\d|\w+ \d\d?,? \d{4}|nan$", re.IGNORECASE)


def known_names(row: Sequence[Any], known: Collection[str]) -> int:
    return sum(column_key(cell) in known for cell in row if isinstance(cell, str))


def filled_width(row: Sequence[Any]) -> int:
    """The number of cells up to the last that holds something."""
    return next((n for n in range(len(row), 0, -1) if not is_blank(row[n - 1])), 0)


def find_header(
    source: str, rows: Sequence[Sequence[Any]], known: Collection[str]
) -> tuple[list[str], int]:
    """The column names, and the number of rows above the data.

    The header is the first row with the most known names. Titles are narrower than the table.
    """
    widths = {
        n: width for n, row in enumerate(rows[:SEARCHED_ROWS]) if (width := filled_width(row))
    }
    if not widths:
        raise InputError(f"{source} is empty. Export the table again.")
    usual_width = sorted(widths.values())[len(widths) // 2]
    best = max(widths, key=lambda n: (known_names(rows[n], known), widths[n] >= usual_width))
    names = ["" if is_blank(cell) else str(cell).strip() for cell in rows[best][: widths[best]]]

    if not all(_DATA_CELL.match(name) for name in names):
        return names, best + 1
    if len(names) == 1 and "," not in names[0]:  # "1,5" may be one number or two
        return ["value"], best
    raise InputError(
        f"{source}, row {best + 1}: {names[0]!r} starts a row of data, with no header above it. "
        "Add a row of column names, with `time` for the times."
    )
