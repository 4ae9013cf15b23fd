"""JSON, and the lists, dictionaries and DataFrames of Python."""

import json
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from decimal import Decimal
from itertools import chain
from typing import Any, TypeGuard

import numpy as np

from scheduling._base.text import quoted
from scheduling._errors import InputError
from scheduling._reading import limits, logs, rows, slurm
from scheduling._reading.header import NO_COLUMN, find_layout, has_both_times
from scheduling._reading.options import ROLES, Options
from scheduling._reading.table import Table, needed_columns

_NOT_STRUCTURE = bytes(set(range(256)) - set(b'"[]{},'))
_SPACE = re.compile(r"\s*")
_INDEX = "index"  # A heading that names the jobs if no other does.


def is_json(text: str) -> bool:
    """Whether a text opens as JSON does. A title such as `[draft]` or `[2026] plan` does not."""
    opening = (
        r'\s*+(//.*+\s*+)*+(\{\s*+["\'}]|\{\s*\w+:|\[\s*+([\[{\]"]|[-\d.]++\s*[,]|\Z)|\{\s*\Z)'
    )
    return re.match(opening, text) is not None


def read_json(text: str, options: Options) -> Table:
    """The table in a JSON document, or in JSON Lines with one job a line."""
    _check_structure(text)
    # A Decimal keeps the digits of a long time, and the spelling of a name such as 1.10.
    decoder = json.JSONDecoder(parse_float=Decimal, object_pairs_hook=_without_repeats)
    documents, at = [], 0
    try:
        while (at := _SPACE.match(text, at).end()) < len(text):  # type: ignore[union-attr]
            document, at = decoder.raw_decode(text, at)
            documents.append(document)
            limits.check_rows(len(documents))
    except json.JSONDecodeError as error:
        fault = "JSON has no comments" if text.startswith("//", error.pos) else error.msg
        if text[: error.pos].rstrip().endswith(",") and text.startswith(("]", "}"), error.pos):
            fault = "a comma follows the last item"
        raise InputError(
            f"line {error.lineno}, column {error.colno}: it is not valid JSON ({fault})"
        ) from None
    except InputError:
        raise
    except (ValueError, ArithmeticError):
        raise InputError("it holds a number that is too large") from None
    return read_data(documents[0] if len(documents) == 1 else documents, options)


def _check_structure(text: str) -> None:
    """Measure depth and size without building anything."""
    content = text.encode("ascii", "ignore").replace(b"\\\\", b"").replace(b'\\"', b"")
    marks = np.frombuffer(content.translate(None, _NOT_STRUCTURE), np.uint8)
    quotes = depth = containers = values = 0
    for first in range(0, len(marks), 2**18):
        chunk = marks[first : first + 2**18]
        quotes_so_far = quotes + np.cumsum(chunk == ord('"'))
        outside = chunk[quotes_so_far % 2 == 0]
        opens = np.isin(outside, list(b"[{"))
        steps = opens.astype(np.int64) - np.isin(outside, list(b"]}"))
        deepest = depth + int(np.cumsum(steps).max(initial=0))
        limits.check(deepest, limits.JSON_DEPTH, "levels of depth in nested JSON")
        quotes, depth = int(quotes_so_far[-1]), depth + int(steps.sum())
        containers += int(opens.sum())
        values += int((outside == ord(",")).sum())
        limits.check_rows(containers)
        limits.check(values, limits.JSON_VALUES, "JSON values")


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    content = dict(pairs)
    if len(content) < len(pairs):
        repeated = next(key for key, _ in pairs if content.pop(key, pairs) is pairs)
        raise InputError(f"the key {quoted(repeated)} appears twice in one JSON object")
    return content


def read_data(data: Any, options: Options) -> Table:
    """The table in nested lists and dictionaries."""
    if records := slurm.from_json(data, options):
        return _read_records(records, options)
    if not isinstance(data, Mapping):
        return _read_list(data, options)
    inner = {key: value for key, value in data.items() if _is_collection(value)}
    holders = [key for key, value in inner.items() if _holds_jobs(value, options)]
    named = [key for key in inner if str(key).lower() in ("jobs", "tasks")]
    if records := logs.from_batsim(data):
        size = data.get("nb_res")
        return replace(
            _read_records(records, options), cluster_size=size if type(size) is int else None
        )
    if len(holders) == 1 and holders == named and _is_list(inner[named[0]]):
        return read_data(inner[named[0]], options)  # Times beside it describe the file.
    if has_both_times(rows.texts(list(data)), options):
        if any(map(_is_collection, data.values())):
            return _read_columns(data, options)
        return _read_list([data], options)
    if _is_list(data.get("columns")) and _is_list(data.get("data")):
        table = [data["columns"], *data["data"]]
        if _is_list(index := data.get("index")) and len(index) == len(data["data"]):
            pairs = zip(table, [_INDEX, *index], strict=True)
            table = [[*row, name] if _is_list(row) else row for row, name in pairs]
        return _read_list(table, options)
    if any(_is_job(value, options) for value in inner.values()):
        return _read_records(list(data.values()), options, names=list(data))
    if len(holders) > 1:
        listed = " and ".join(map(quoted, holders[:2]))
        raise InputError(f"both {listed} hold jobs: keep one instance in a file")
    holders = holders or named
    if holders or len(inner) == 1:
        return read_data(inner[next(iter(holders or inner))], options)
    return _read_columns(data, options)


def _is_list(value: Any) -> TypeGuard[Sequence[Any]]:
    listed = isinstance(value, list | tuple | range) or getattr(value, "ndim", 0) > 0
    return listed and not isinstance(value, Mapping)


def _is_collection(value: Any) -> bool:
    return isinstance(value, Mapping) or _is_list(value)


def _is_job(value: Any, options: Options) -> bool:
    if not isinstance(value, Mapping):
        return False
    times = [key for key, cell in value.items() if not _is_collection(cell)]
    return has_both_times(rows.texts(times), options)


def _holds_jobs(value: Any, options: Options) -> bool:
    if isinstance(value, Mapping):
        return has_both_times(rows.texts(list(value)), options) or any(
            _is_job(item, options) or (_is_collection(item) and _holds_jobs(item, options))
            for item in value.values()
        )
    first = next(iter(value), None)
    return _is_job(first, options) or (
        _is_list(first) and has_both_times(rows.texts(list(first)), options)
    )


def _read_list(items: Any, options: Options) -> Table:
    limits.check_rows(len(items))
    if len(items) == 0 or not _is_list(next(iter(items))):
        if len(items) == 1 and not _is_job(only := next(iter(items)), options) and only:
            return read_data(only, options) if isinstance(only, Mapping) else _not_a_job(1, only)
        return _read_records(items, options)
    body = [
        (number, _cells(item) if _is_list(item) else _not_a_job(number, item))
        for number, item in enumerate(items, 1)
    ]
    body = [row for row in body if rows.is_filled(row[1])]
    head = body[: limits.HEAD_ROWS]
    if not (start := rows.find_header(head, options) or rows.find_numbered(head, options)):
        raise rows.no_header([head], options)
    for number, cells in body[start.skipped :]:
        if rows.is_filled(cells[len(start.header) :]):
            raise InputError(f"row {number} has more values than the table has columns")
    return rows.collect(head, start, body[start.skipped :], "row", options)


def _not_a_job(number: int, item: object) -> Any:
    raise InputError(
        f"record {number} is {quoted(item)}, not a job such as "
        '{"job": "A", "processing_time": 3, "release_time": 0}'
    )


def _read_records(records: Sequence[Any], options: Options, names: Sequence[Any] = ()) -> Table:
    for number, record in enumerate(records, 1):
        if not isinstance(record, Mapping):
            _not_a_job(number, record)
    keys = list(dict.fromkeys(chain.from_iterable(records)))
    if len(records) == 0:
        return _table(["p", "r"], lambda _: [], "record", Options())

    def column(index: int) -> Iterable[Any]:
        return names if index == len(keys) else (record.get(keys[index]) for record in records)

    return _table([*keys, *[_INDEX] * bool(names)], column, "record", options)


def _read_columns(data: Mapping[Any, Any], options: Options) -> Table:
    """Lists side by side, or dictionaries with the same keys. Single values describe the file."""
    columns = {key: value for key, value in data.items() if _is_collection(value)}
    layout = find_layout(rows.texts(list(columns or data)), replace(options, warnings=[]))
    keys, values = list(columns), list(columns.values())
    if not isinstance(values[layout.processing], Mapping):
        listed = {key: value for key, value in columns.items() if _is_list(value)}
        return _table(list(listed), list(listed.values()).__getitem__, "record", options)
    needed = [i for i in (layout.processing, layout.release) if i != NO_COLUMN]
    for index in needed + ([] if layout.weight is None else [layout.weight]):
        if not isinstance(values[index], Mapping):
            raise InputError(f"{quoted(keys[index])} must have a key for each job")
    names = list(dict.fromkeys(chain.from_iterable(values[index] for index in needed)))

    def column(index: int) -> Iterable[Any]:
        if index == len(keys):
            return names
        return (
            map(values[index].get, names) if isinstance(values[index], Mapping) else values[index]
        )

    return _table([*keys, _INDEX], column, "record", options)


def read_frame(frame: Any, options: Options) -> Table:
    """The table in a pandas DataFrame. Its index counts as its last columns."""
    limits.check(len(frame), limits.JOBS, "jobs")
    labels = list(frame.columns)
    for keyword in (f"{role}_column" for role in ROLES):
        if isinstance(choice := getattr(options, keyword), int) and choice in labels:
            setattr(options, keyword, labels.index(choice) + 1)  # A label comes before a number.
    header = [label[-1] if isinstance(label, tuple) else label for label in labels]
    if frame.index.names != [None] or list(frame.index) != list(range(len(frame))):
        header += [_INDEX if name is None else name for name in frame.index.names]
    filled = frame.notna().any(axis=1).to_numpy()
    frame = frame[filled]

    def column(index: int) -> Iterable[Any]:
        level = index - len(labels)
        values = frame.iloc[:, index] if level < 0 else frame.index.get_level_values(level)
        return (None if gap else cell for cell, gap in zip(values, values.isna(), strict=True))

    table = _table(header, column, "row", options)
    table.places = (np.flatnonzero(filled) + 1).tolist()
    return table


def _table(
    keys: Sequence[Any], column: Callable[[int], Iterable[Any]], word: str, options: Options
) -> Table:
    limits.check(len(keys), limits.COLUMNS, "columns")
    layout = find_layout(rows.texts(keys), options)
    columns = {index: _cells(column(index)) for index in needed_columns(layout)}
    jobs = len(columns[layout.processing])
    for index, cells in columns.items():
        if len(cells) == jobs:
            continue
        if index == layout.name and layout.name_is_guess:
            layout = layout._replace(name=None)
        if not layout.is_end and options.cluster_size is None:
            layout = layout._replace(others={k: i for k, i in layout.others.items() if i != index})
        if index not in needed_columns(layout):
            continue
        raise InputError(
            f"the lengths differ, so record {min(jobs, len(cells)) + 1} is incomplete: "
            f"{quoted(keys[layout.processing])} has {jobs:,} values, "
            f"and {quoted(keys[index])} has {len(cells):,}"
        )
    columns = {index: columns[index] for index in needed_columns(layout)}
    return Table(layout, columns, range(1, jobs + 1), word)


def _cells(values: Any) -> list[Any]:
    if getattr(getattr(values, "dtype", None), "kind", "") in ("m", "M") and (
        isinstance(values, np.ndarray)
    ):
        values = values.astype(f"{values.dtype.kind}8[us]")  # Finer units come out as integers.
    if hasattr(values, "tolist"):
        values = values.tolist()
    return [None if isinstance(cell, str) and not cell.strip() else cell for cell in values]
