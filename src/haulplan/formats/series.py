"""A load series: `time,value` rows, or one value a line."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from statistics import fmean, median_low

from haulplan.formats import columns
from haulplan.formats.columns import BLANKS, Conventions, is_plain_number
from haulplan.formats.grids import HEAD_ROWS, MOST_ROWS, Grid, Row, read_grid
from haulplan.formats.problems import Problems
from haulplan.formats.text import FilePath, naming
from haulplan.model.errors import InputError
from haulplan.model.numerals import DecimalMark, parse_number
from haulplan.model.units import format_duration, parse_rate

_GAPS = BLANKS | {"nan"}
_TIME_HEADER = re.compile(r"time|date|when|^(t|ts|ds|at)$", re.IGNORECASE)
_VALUE_HEADER = re.compile(r"value|load|rate|traffic|bits|bytes|bps|^y$", re.IGNORECASE)
_LARGEST_VALUE = 1e30


@dataclass(frozen=True, slots=True)
class Series:
    """One value a step; NaN is a gap. Values written as rates are in bytes per second."""

    start_s: float | None  # of the first value, if the file gives times
    step_s: float
    values: list[float]
    in_bytes_per_s: bool


def read_series(
    path: FilePath, *, step_s: float | None = None, conventions: Conventions | None = None
) -> Series:
    """With times, the step defaults to their usual distance; values within one step are averaged."""
    conventions = conventions or Conventions()
    if step_s is not None and step_s <= 0:
        raise InputError("--step must be more than 0")
    with naming(path):
        grid = read_grid(path, _likeness)
        header, rows = _split_header(_rejoined(grid))
        time_column, value_column = _choose_columns(header, rows)
        cells = {"value": _column(rows, value_column)}
        if time_column is not None:
            cells["time"] = _column(rows, time_column)
        marks = columns.decimal_marks(cells, grid.delimiter, conventions)
        order = columns.date_order(cells.get("time", ()), conventions)
        problems, values, times_s = Problems(), [], []
        width = max(len(header), len(rows[0].cells))
        for index, row in enumerate(rows):
            try:
                if any(row.cells[width:]):
                    raise InputError("it has more cells than the first row")
                values.append(_value(cells["value"][index], marks["value"]))
                if time_column is not None:
                    times_s.append(
                        columns.cell_time_s(cells["time"][index], marks["time"], 0, conventions.zone, order)
                    )
            except InputError as error:
                problems.add(f"row {row.number}", columns.with_remedy(error))
        problems.check()
        in_bytes_per_s = _are_rates(cells["value"], values)
        if time_column is not None:
            return Series(*_on_steps(times_s, values, step_s), in_bytes_per_s)
        if step_s is None:
            raise InputError("the file gives no times: pass --step, as in --step 5m")
        return Series(None, step_s, values, in_bytes_per_s)


def _is_data(row: Row) -> bool:
    starts = [bool(re.match(r"[-+.]?\d", cell)) or cell.lower() in _GAPS for cell in row.cells if cell]
    return any(starts[1:]) or (
        len(starts) == 1 and starts[0] and not re.search(r"[^\W\d]{7}", "".join(row.cells))
    )


def _likeness(rows: Sequence[Row]) -> float:
    return sum(min(len(row.cells), 2) for row in rows if _is_data(row))


def _rejoined(grid: Grid) -> list[Row]:
    """Lines such as 12,5 are one value each, unless what stands before the comma runs like a clock."""
    data = [row.cells for row in grid.rows if _is_data(row)]
    if grid.delimiter != "," or not all(len(cells) <= 2 and "".join(cells).isdecimal() for cells in data):
        return grid.rows
    has_two_names = any(len(row.cells) == 2 and not _is_data(row) for row in grid.rows[:HEAD_ROWS])
    firsts = [float(cells[0] or 0) for cells in data]
    is_clock = all(len(cells) == 2 for cells in data) and firsts in (sorted(firsts), sorted(firsts)[::-1])
    if has_two_names or (is_clock and len(set(firsts)) > len(firsts) / 2):
        return grid.rows
    return [Row(row.number, [",".join(row.cells)]) for row in grid.rows]


def _split_header(rows: list[Row]) -> tuple[list[str], list[Row]]:
    first = next((index for index, row in enumerate(rows[:HEAD_ROWS]) if _is_data(row)), None)
    if first is None:
        raise InputError("it holds no values: expected `time,value` rows, or one value a line")
    header = rows[first - 1].cells if first else []
    return header, [row for row in rows[first:] if row.cells != header]


def _choose_columns(header: list[str], rows: list[Row]) -> tuple[int | None, int]:
    used = sorted({position for row in rows[:HEAD_ROWS] for position, cell in enumerate(row.cells) if cell})
    if len(used) == 1 or (len(used) == 2 and not any(header[:1]) and len(header) == 2 and used == [0, 1]):
        return None, used[-1]  # alone, or after a column of row numbers that has no name
    names = dict(enumerate(header))
    times = [position for position in used if _TIME_HEADER.search(names.get(position, ""))] or used
    others = [position for position in used if position != times[0]]
    named = [position for position in others if _VALUE_HEADER.search(names.get(position, ""))] or others
    exact = [position for position in named if names.get(position, "").lower() == "value"] or named
    if len(exact) > 1:
        raise InputError("several columns could hold the values: name them `time` and `value` in a header")
    return times[0], exact[0]


def _column(rows: list[Row], position: int) -> list[str]:
    return [row.cells[position] if position < len(row.cells) else "" for row in rows]


def _value(text: str, mark: DecimalMark) -> float:
    if text.lower() in _GAPS:
        return math.nan
    value = parse_number(text, mark) if is_plain_number(text) else parse_rate(text, mark)
    if not 0 <= value <= _LARGEST_VALUE:
        raise InputError(f"{text} is no load: it is {'negative' if value < 0 else 'absurdly large'}")
    return value


def _are_rates(cells: list[str], values: list[float]) -> bool:
    if all(map(math.isnan, values)):
        raise InputError("it holds only gaps")
    kinds = {is_plain_number(cell) for cell, value in zip(cells, values, strict=True) if value > 0}
    if len(kinds) > 1:
        raise InputError("some values have a unit and some have none")
    return kinds == {False}


def _on_steps(
    times_s: list[float], values: list[float], step_s: float | None
) -> tuple[float, float, list[float]]:
    distinct_s = sorted(set(times_s))
    if step_s is None:
        if len(distinct_s) < 2:
            raise InputError("one time shows no step: pass --step")
        step_s = max(round(median_low(b - a for a, b in pairwise(distinct_s)), 3), 0.001)
    start_s, span_s = distinct_s[0], distinct_s[-1] - distinct_s[0]
    if span_s / step_s > 5 * MOST_ROWS:
        raise InputError(
            f"its times span {format_duration(span_s)}, too many steps of {format_duration(step_s)}"
        )
    groups: dict[int, list[float]] = {}
    for at_s, value in zip(times_s, values, strict=True):
        if not math.isnan(value):
            # A sample that comes a little early still belongs to its own step.
            groups.setdefault(math.floor((at_s - start_s) / step_s + 0.05), []).append(value)
    return start_s, step_s, [fmean(groups[i]) if i in groups else math.nan for i in range(max(groups) + 1)]
