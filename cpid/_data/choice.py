"""Which columns are observed and how each is converted, and which rows are kept."""

import re
import shlex
from collections.abc import Collection, Iterable, Iterator, Sequence

import numpy as np

from cpid._columns import fold, match_columns
from cpid._data.account import UNWANTED, Account, NoRows
from cpid._data.cells import UNSAVED, Cells, distinct, has_unit, is_time, parse_number, top
from cpid._data.clock import find_clock
from cpid._data.header import Header
from cpid._data.numbers import Numbers, decimal_mark
from cpid._data.options import ReadOptions, Wanted
from cpid._data.source import Source
from cpid._data.timing import Clock
from cpid._data.words import Words, is_text
from cpid._errors import InputError

_MOST_SENSORS = 200
_SENSOR = re.compile(
    r"(?:sensor|device|channel|tag|metric|variable|series|host|station|instance|entity)"
    r" ?(?:id|name)?"
)


def choose(
    source: Source, first: Cells, wanted: Wanted, options: ReadOptions, account: Account
) -> tuple[list[Numbers | Words], Clock | None, str]:
    """The columns of a block, the clock, and any advice on a column that names sensors."""
    header, cells, roles = source.header, first.columns, (wanted.label, wanted.by, options.wide)
    label, by, sensor = ([] if each is None else [header.find(each)] for each in roles)
    taken = {*label, *by, *sensor, *(header.find(c.partition("=")[0]) for c in options.where)}
    fitted = [header.named(name) for name in wanted.names or () if not sensor]
    by_name = [k for (k,) in fitted] if all(len(each) == 1 for each in fitted) else []
    chosen = header.find_all(wanted.columns) or by_name
    times = find_clock(header, cells, {*taken, *chosen}, options)
    if sensor and (label or by or not times):
        raise InputError("--wide needs a clock (see --time), and cannot go with --label or --by")
    if not (chosen := chosen or _other_columns(source, first, {*taken, *times}, wanted, options)):
        raise InputError("has no column of values; see --column and --time")
    if not sensor:
        order = in_fitted_order(list(map(header.name, chosen)), wanted, named=bool(header.names))
        chosen = [chosen[k] for k in order]
    if fitted and header.names and not (wanted.columns or by_name):
        account.remarks["names"] = f"taken, by position, for {', '.join((wanted.names or ())[:8])}"
    for k in {*chosen, *times, *taken} if "workbook" in str(account.form) else ():
        if UNSAVED in (own := cells[k].to_pylist()):
            why = "its formula has no saved value; save the workbook from a spreadsheet"
            raise InputError(f"line {first.lines[own.index(UNSAVED)]}, {header.name(k)}: {why}")
    others = (top(cells[k], 50) for k in (*chosen, *range(min(header.width, 50))))
    hint = decimal_mark(cell for own in others for cell in own if source.delimiter) or ""
    # Where semicolons part the columns, or dots the dates, 1.234 is often a whole number.
    dotted = times and re.match(r"\d\d?\.\d\d?\.", "".join(top(cells[times[0]], 1)))
    hint = hint or "?" * bool(source.delimiter == ";" or (dotted and source.delimiter not in ","))
    texts, mixed = {*label, *by, *sensor, *header.find_all(options.text)}, wanted.categories is None

    def converter(k: int) -> Numbers | Words:
        text = k in texts or wanted.symbols or wanted.categories
        if text or (wanted.symbols is None and is_text(cells[k], options, mixed=mixed)):
            return Words(header.name(k), k, options, (k in chosen and wanted.symbols) or ())
        taken.add(k)
        return Numbers(header.name(k), k, options, account, hint)

    columns = list(map(converter, [*label, *chosen, *by, *sensor]))
    clock = Clock({k: header.name(k) for k in times}, first, options, account) if times else None
    return columns, clock, "" if sensor or by else _sensor_advice(header, first, times, taken)


def _other_columns(
    source: Source, first: Cells, taken: Collection[int], wanted: Wanted, options: ReadOptions
) -> list[int]:
    """All that are left. If they are too many, without those that cannot be observed."""
    header = source.header
    # A text file's row names may be of use to someone who only wants the table.
    keep = wanted == Wanted() and source.delimiter and options.row_names is None
    left = [k for k in range(header.row_names and not keep, header.width) if k not in taken]
    filled = [k for k in left if top(first.columns[k], 1) or top(first.columns[k], 10**4)]
    if options.row_names is None and len(filled) > 1 and _is_index(header, first, filled[0], keep):
        left.remove(filled.pop(0))
    named = [k for k in left if k in filled or (header.names and header.names[k])]
    if wanted.width is None or options.wide is not None:
        return filled or named
    texts = {k for k in filled if len(filled) > wanted.width and is_text(first.columns[k], options)}
    words = [k for k in texts if not is_time(top(first.columns[k], 10**4)[0])]
    numbers = [k for k in filled if k not in texts]
    known = set(map(fold, map(str, wanted.symbols or ())))
    symbols = [k for k in words if known & set(map(fold, top(first.columns[k], 100)))]
    # A column that is empty so far may yet fill, so it only gives way to a file's other columns.
    choices = (named, left, filled, symbols if wanted.symbols else numbers)
    return next((some for some in choices if len(some) == wanted.width), filled)


def _is_index(header: Header, first: Cells, k: int, keep: object) -> bool:
    """pandas numbers the rows in a column that has no name, and loggers under # or RECORD."""
    cells, name = top(first.columns[k], 100), header.names and header.names[k]
    if name in ("#", "RECORD"):
        return all(map(str.isdigit, cells))
    return not keep and name == "" and cells == [str(row) for row in range(len(cells))]


def in_fitted_order(names: Sequence[str], wanted: Wanted, *, named: bool) -> list[int]:
    """Where each of the problem's columns is among those that were read."""
    if wanted.width not in (None, len(names)):
        listed = ", ".join(names[:10]) + ", ..." * (len(names) > 10)
        counts = f"the problem observes {wanted.width} column(s), not {len(names)}"
        raise InputError(f"{counts} ({listed}); choose with --column")
    order = named and wanted.names and match_columns(names, wanted.names, strict=not wanted.columns)
    return order or [*range(len(names))]


def matching_rows(
    blocks: Iterable[Cells], header: Header, options: ReadOptions, account: Account
) -> Iterator[Cells]:
    """A row must have, in each column that --where names, one of the values given for it."""
    wanted: dict[int, set[str | float]] = {}
    for column, _, value in (condition.partition("=") for condition in options.where):
        wanted.setdefault(header.find(column), set()).add(_key(value.strip()))
    seen: dict[str, None] = {}
    found = False
    for cells in blocks:
        keep = np.ones(len(cells.lines), bool)
        for k, values in wanted.items():
            different, which = distinct(cells.columns[k])
            keep &= np.array([_key(cell) in values for cell in different])[which]
            seen |= dict.fromkeys(different[: 20 - len(seen)])
        account.count(UNWANTED, cells.lines[keep.argmin()], int(np.count_nonzero(~keep)))
        if keep.any():
            found = True
            yield cells if keep.all() else cells.keep(keep)
    if seen and not found:
        raise NoRows(f"no row has {' and '.join(options.where)}; some have {', '.join(seen)}")


def _key(cell: str) -> str | float:
    number = parse_number(cell) if cell[:1] != "0" or "." in cell or cell == "0" else None
    plain = number and len(cell) < 16 and not has_unit(cell)
    return number.by_mark.get(".", cell) if number and plain else fold(cell)


def _sensor_advice(header: Header, first: Cells, clock: list[int], taken: set[int]) -> str:
    """If a column seems to name each row's sensor, how to choose among them.

    Such a column has few values, and either is called so or tells apart rows that share a time.
    """
    count = min(len(first.lines), 5000)
    times = np.arange(count)
    if clock:
        parts = np.column_stack([distinct(first.columns[k][:count])[1] for k in clock])
        times = np.unique(parts, axis=0, return_inverse=True)[1].ravel()
    shared = times.max() + 1 < 0.9 * count
    for k in sorted({*range(header.width)} - {*clock, *taken}):
        if not (called := _SENSOR.fullmatch(fold(header.name(k)))) and not shared:
            continue
        different, which = distinct(first.columns[k][:count])
        few = 1 < len(different) <= min(_MOST_SENSORS, count - 1)
        few = few and not (parse_number(different[0]) and "." in different[0])
        if few and (called or len(np.unique(times * len(different) + which)) > 0.9 * count):
            name = shlex.quote(header.name(k)) if header.names and header.names[k] else k + 1
            return (
                f"; if {header.name(k)} names a sensor, choose one with --where "
                f"{name}={shlex.quote(different[0])}, or give each a column with --wide {name}"
            )
    return ""
