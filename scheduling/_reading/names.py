"""The jobs' names, as typed."""

from collections import Counter
from datetime import datetime, time

from scheduling._base.text import counted, quoted
from scheduling._reading.options import Options
from scheduling._reading.table import Table


def read_names(table: Table, options: Options) -> list[str] | None:
    """One name for each job, or None if the table has none."""
    if table.layout.name is None:
        return None
    cells = table.columns[table.layout.name]
    names = ["" if cell is None else as_name(cell) for cell in cells]
    if options.name_column is None and table.layout.others.get("id") != table.layout.name:
        names = _told_apart(names, table.other("id"))
    blank, distinct = names.count(""), len(set(names))
    if blank == len(names):
        return None
    if table.layout.name_is_guess:
        # An unknown first column names the jobs only if it tells them all apart.
        numeric = all(name.replace(".", "").replace(",", "").isdecimal() for name in names)
        is_measure = numeric and bool(table.layout.header[table.layout.name])
        return None if blank or distinct < len(names) or is_measure else names
    if blank:
        first = table.place(names.index(""))
        options.warnings.append(
            f"the name is missing for {counted(blank, 'job')}: each is called by its place, "
            f"such as {first!r}"
        )
        names = [name or table.place(row) for row, name in enumerate(names)]
    name, count = Counter(names).most_common(1)[0]
    if count > 1:
        options.warnings.append(f"{count:,} jobs share the name {quoted(name)}: all are scheduled")
    return names


def _told_apart(names: list[str], ids: list[object]) -> list[str]:
    """A name that is missing or shared gets the job's id, if there is one."""
    counts = Counter(names)
    return [
        name
        if job is None or (name and counts[name] == 1)
        else f"{name} ({as_name(job)})"
        if name
        else as_name(job)
        for name, job in zip(names, ids, strict=True)
    ]


def as_name(cell: object) -> str:
    """A cell as its file would show it."""
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))  # pandas turns a column of whole numbers with a gap into floats.
    if isinstance(cell, datetime) and cell.time() == time():
        return str(cell.date())
    return str(cell)
