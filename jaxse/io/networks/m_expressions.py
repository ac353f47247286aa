"""Evaluate the arithmetic that MATPOWER case files use. Every value is a real matrix."""

import re
from collections.abc import Callable

import numpy as np

from jaxse.io.networks.m_source import STRING, NotUnderstood, Source

NAME = re.compile(r"[A-Za-z]\w*(?:\.[A-Za-z]\w*)*", re.ASCII)

_UNSIGNED = r"(?:\d++(?:\.(?![*/^'])\d*+)?|\.\d++)(?:[eE][-+]?\d++)?"
_NUMBER = re.compile(_UNSIGNED, re.ASCII)
# Nearly every row is plain numbers, which need no parsing one by one.
_PLAIN_ROW = re.compile(
    rf"(?:[-+]?(?:{_UNSIGNED}|Inf)(?:[ \t]*+,[ \t]*+|[ \t]++|(?=[;\n\]])))++(?=[;\n\]])", re.ASCII
)
_ROW_BREAKS = re.compile(r"[ \t\v;\n]*")
_ROW_END = re.compile(r"(?=[;\n\]])")
_CELL_ARRAY = re.compile(r"\{[^{}=]*\}")
_WHOLE_AXIS = re.compile(r":(?=[ \t\v]*[,)])")
_SIGN = re.compile(r"[-+]")
# Between brackets, `1 -2` is two cells while `1 - 2` and `1-2` are one.
_SIGN_IN_MATRIX = re.compile(r"(?<![ \t\v])[-+]|[-+](?=[ \t\v])")
_PRODUCT = re.compile(r"\.?[*/]")
_POWER = re.compile(r"\.?\^")
_TRANSPOSE = re.compile(r"\.?'")
_OPEN = re.compile(r"\(")

_CONSTANTS = {
    **dict.fromkeys(("Inf", "inf"), np.inf),
    **dict.fromkeys(("NaN", "nan"), np.nan),
    "pi": np.pi,
    "true": 1.0,
    "false": 0.0,
}
_FUNCTIONS = {
    name: getattr(np, name)
    for name in ("abs", "sqrt", "exp", "log", "log10", "sin", "cos", "tan", "asin", "acos", "atan")
}
_OPERATORS = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power}
# Over all intermediate results, so that a short file cannot fill the memory or run for long.
_MAX_COMPUTED_CELLS = 50_000_000

Value = np.ndarray | None  # None stands for text, which no calculation needs


def scalar(number: float) -> np.ndarray:
    return np.full((1, 1), float(number))


def numeric(value: Value) -> np.ndarray:
    if value is None:
        raise NotUnderstood("text stands where a number is needed")
    return value


class Evaluator:
    """Recursive descent that computes as it reads, with MATLAB's precedence."""

    def __init__(self, source: Source, variables: dict[str, Value]) -> None:
        self.source = source
        self.variables = variables
        self._in_matrix = False
        self._axis_length: int | None = None  # what `end` means here
        self._computed_cells = 0

    def expression(self) -> Value:
        parts = [self._sum()]
        while len(parts) < 3 and self.source.take(":"):
            parts.append(self._sum())
        return parts[0] if len(parts) == 1 else self._range([numeric(part) for part in parts])

    def subscripts(self, matrix: np.ndarray) -> tuple[np.ndarray, ...]:
        """Read `rows, columns)` as a NumPy index."""
        rows = self._subscript(matrix.shape[0])
        self.source.expect(",", "a column subscript")
        columns = self._subscript(matrix.shape[1])
        self.source.expect(")")
        self.reserve(len(rows) * len(columns))
        return np.ix_(rows, columns)

    def lookup(self, name: str) -> Value:
        if name in self.variables:
            return self.variables[name]
        if name in _CONSTANTS:
            return scalar(_CONSTANTS[name])
        if name == "end" and self._axis_length is not None:
            return scalar(self._axis_length)
        raise NotUnderstood(f"{name!r} is not a known variable or function")

    def reserve(self, cells: float) -> None:
        self._computed_cells += int(min(cells, _MAX_COMPUTED_CELLS + 1))
        if self._computed_cells > _MAX_COMPUTED_CELLS:
            raise NotUnderstood(f"the file computes more than {_MAX_COMPUTED_CELLS:,} numbers")

    def _subscript(self, length: int) -> np.ndarray:
        if self.source.take(_WHOLE_AXIS):
            return np.arange(length)
        outer, self._axis_length = self._axis_length, length
        positions = self._nested(self.expression, in_matrix=False).ravel(order="F")
        self._axis_length = outer
        if not np.isin(positions, np.arange(1, length + 1)).all():
            raise NotUnderstood(f"a subscript is not a whole number from 1 to {length}")
        return positions.astype(int) - 1

    def _nested(self, read: Callable[[], Value], *, in_matrix: bool) -> np.ndarray:
        outer, self._in_matrix = self._in_matrix, in_matrix
        value = numeric(read())
        self._in_matrix = outer
        return value

    def _range(self, parts: list[np.ndarray]) -> np.ndarray:
        if any(part.size != 1 for part in parts):
            raise NotUnderstood("a range needs single numbers")
        first, last = parts[0].item(), parts[-1].item()
        step = parts[1].item() if len(parts) == 3 else 1.0
        if step == 0 or not np.isfinite([first, step, last]).all():
            raise NotUnderstood("a range needs finite ends and a step that is not 0")
        count = max(np.floor((last - first) / step + 1e-10) + 1, 0)
        self.reserve(count)
        return first + step * np.arange(count)[None]

    def _sum(self) -> Value:
        value = self._product()
        while operator := self.source.take(_SIGN_IN_MATRIX if self._in_matrix else _SIGN):
            value = self._apply(operator, value, self._product())
        return value

    def _product(self) -> Value:
        value = self._signed(self._power)
        while operator := self.source.take(_PRODUCT):
            value = self._apply(operator, value, self._signed(self._power))
        return value

    def _signed(self, read: Callable[[], Value]) -> Value:
        if sign := self.source.take(_SIGN):
            return self._apply(sign, scalar(0), self._signed(read))
        return read()

    def _power(self) -> Value:
        value = self._operand()
        while True:
            if self.source.match(_TRANSPOSE):
                value = numeric(value).T
            elif operator := self.source.take(_POWER):
                value = self._apply(operator, value, self._signed(self._operand))
            else:
                return value

    def _apply(self, operator: str, left: Value, right: Value) -> np.ndarray:
        left, right = numeric(left), numeric(right)
        is_matrix_algebra = {
            "*": left.size != 1 and right.size != 1,
            "/": right.size != 1,
            "^": left.size != 1 or right.size != 1,
        }
        if is_matrix_algebra.get(operator):
            raise NotUnderstood(f"{operator} is matrix algebra here; only .{operator} is evaluated")
        try:
            self.reserve(np.broadcast(left, right).size)
        except ValueError:
            raise NotUnderstood(f"the two sides of {operator} differ in size") from None
        return _OPERATORS[operator[-1]](left, right)

    def _operand(self) -> Value:
        source = self.source
        if number := source.take(_NUMBER):
            return scalar(float(number))
        if source.take("["):
            return self._nested(self._matrix, in_matrix=True)
        if source.take("("):
            return self._parenthesised()
        if source.take(STRING) or source.take(_CELL_ARRAY):
            return None
        name = source.expect(NAME, "a number")
        if not (source.match(_OPEN) if self._in_matrix else source.take(_OPEN)):
            return self.lookup(name)
        if name in _FUNCTIONS and name not in self.variables:
            argument = self._parenthesised()
            self.reserve(argument.size)
            return _FUNCTIONS[name](argument)
        matrix = numeric(self.lookup(name))
        return matrix[self.subscripts(matrix)]

    def _parenthesised(self) -> np.ndarray:
        value = self._nested(self.expression, in_matrix=False)
        self.source.expect(")")
        return value

    def _matrix(self) -> np.ndarray:
        source = self.source
        rows: list[np.ndarray] = []
        while True:
            source.match(_ROW_BREAKS)
            if source.take("]"):
                return np.vstack(rows) if rows else np.empty((0, 0))
            plain = source.match(_PLAIN_ROW)
            row = np.array([plain.replace(",", " ").split()], dtype=float) if plain else self._row()
            if row.size == 0:
                continue
            if rows and row.shape[1] != rows[0].shape[1]:
                raise NotUnderstood(
                    f"this row has {row.shape[1]} columns and those above have {rows[0].shape[1]}"
                )
            self.reserve(row.size)
            rows.append(row)

    def _row(self) -> np.ndarray:
        source = self.source
        cells = []
        while True:
            cells.append(numeric(self.expression()))
            self.reserve(cells[-1].size)
            separators = [source.take(","), source.skip_space()]
            if _ROW_END.match(source.text, source.position):
                break
            if not any(separators):
                raise NotUnderstood("a cell is not a real number")
        filled = [cell for cell in cells if cell.size] or cells[:1]
        if len({len(cell) for cell in filled}) > 1:
            raise NotUnderstood("the parts of this row differ in height")
        return np.hstack(filled)
