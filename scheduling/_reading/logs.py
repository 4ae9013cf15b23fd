"""Cluster logs: the Standard Workload Format (SWF), Batsim, and a job's share of its cluster."""

import math
import re
from collections.abc import Iterator, Mapping
from typing import Any

from scheduling._base.text import counted
from scheduling._errors import InputError
from scheduling._reading import rows
from scheduling._reading.header import find_layout, ignored, is_work
from scheduling._reading.numerals import Numerals
from scheduling._reading.options import Options, flag
from scheduling._reading.rows import Row
from scheduling._reading.table import Table

# https://www.cs.huji.ac.il/labs/parallel/workload/swf.html
_SWF_FIELDS = (
    *("job", "submit time (s)", "wait time (s)", "run time (s)", "processors", "mean CPU (s)"),
    *("memory", "requested processors", "requested time (s)", "requested memory", "status"),
    *("user", "group", "executable", "queue", "partition", "preceding job", "think time (s)"),
)
_SWF_OTHERS = {"id": 0, "requested": 7, "state": 10, "preceding": 16}
_PARTS = ("2", "3", "4")
_UNKNOWN = re.compile(r"-1(\.0*)?")
_NUMBER = re.compile(r"-?[\d.]+")


def is_swf(lines: list[str], options: Options) -> bool:
    """Whether the first line after any `;` comments has 18 fields, and reads like a log."""
    number, cells = next(_swf_rows(lines), (0, []))
    if len(cells) < len(_SWF_FIELDS) or not all(map(_NUMBER.fullmatch, cells[1:5])):
        return False
    if any(line.strip() for line in lines[: number - 1]):
        return True
    is_standard = len(cells) == len(_SWF_FIELDS) and all(map(_NUMBER.fullmatch, cells))
    return any(map(_UNKNOWN.fullmatch, cells)) and (is_standard or not rows.numbered_times(options))


def read_swf(lines: list[str], options: Options) -> Table:
    """The jobs that ran. In this format, −1 stands for a value that is not known."""
    number, first = next(_swf_rows(lines))
    width = len(first)
    layout = find_layout([*_SWF_FIELDS, *[""] * (width - len(_SWF_FIELDS))], options)

    def checked(row: Row) -> Row:
        fields = len(row[1])
        # Text may have spaces in it. Too many numbers mean that a line end is lost.
        if fields != width and (
            fields < len(_SWF_FIELDS) or all(map(_NUMBER.fullmatch, row[1] + first))
        ):
            found = counted(len(row[1]), "field")
            raise InputError(f"line {row[0]} has {found}, but the log's first job has {width}")
        return row

    layout = layout._replace(others={**layout.others, **_SWF_OTHERS})
    table = rows.gather(layout, map(checked, _swf_rows(lines)), "line")
    records = list(zip(table.other("id"), table.other("state"), strict=True))
    whole = {job for job, status in records if status not in _PARTS}
    parts = [status in _PARTS and job in whole for job, status in records]
    table.leave_out(parts, "line", "for being part of a job that has its own line", options)
    times = zip(table.columns[layout.processing], table.columns[layout.release], strict=True)
    unknown = [any(_UNKNOWN.fullmatch(str(time)) for time in pair) for pair in times]
    table.leave_out(unknown, "job", "for a time of -1, as when a job never ran", options)
    if any(job.isdecimal() and job.strip("0") for job in table.other("preceding")):
        options.warnings.append(ignored("preceding job", "precedences"))
    if options.cluster_size is not None and options.processors_column is None:
        pairs = zip(table.other("processors"), table.other("requested"), strict=True)
        counts = [asked if _UNKNOWN.fullmatch(given) else given for given, asked in pairs]
        table.columns[layout.others["processors"]] = counts
        unknown = [bool(_UNKNOWN.fullmatch(count)) for count in counts]
        table.leave_out(unknown, "job", "for an unknown number of processors", options)
    comments = "\n".join(lines[: number - 1])
    for key in ("MaxNodes", "MaxProcs"):  # The second is for nodes with several processors.
        if size := re.search(rf"(?i);[ \t]*{key}:[ \t]*([1-9]\d{{0,17}})\b", comments):
            table.cluster_size = int(size[1])
    return table


def _swf_rows(lines: list[str]) -> Iterator[Row]:
    for number, line in enumerate(lines, 1):
        if cells := line.partition(";")[0].split():
            yield number, cells


def from_batsim(data: Mapping[Any, Any]) -> list[dict[str, Any]]:
    """The jobs of a Batsim workload, with their run times if every profile is a fixed delay."""
    jobs, profiles = data.get("jobs"), data.get("profiles")
    if not isinstance(jobs, list) or not isinstance(profiles, Mapping):
        return []
    if not all(isinstance(job, dict) and "profile" in job for job in jobs):
        return []
    try:
        delays = [profiles[job["profile"]]["delay"] for job in jobs]
        limits = [job.get("walltime", -1) for job in jobs]  # A job is killed at its limit.
        times = [limit if 0 < limit < t else t for t, limit in zip(delays, limits, strict=True)]
    except (KeyError, TypeError):
        return jobs
    return [{**job, "elapsed (s)": time} for job, time in zip(jobs, times, strict=True)]


def cluster_shares(
    table: Table, run_times: list[float], unit: str | None, numerals: Numerals, options: Options
) -> list[float]:
    """How long each job would take if it had all of the cluster's processors."""
    stated = table.cluster_size if options.cluster_size == "auto" else options.cluster_size
    if (size := int(stated or 0)) < 1:
        raise InputError(
            "it does not say how many processors the cluster has. "
            f"Give their number with {flag('cluster_size', 'N')}"
        )

    def count(cell: Any) -> float:
        listed = re.search(r"(?:^|,)cpu=([^,]*)", str(cell))  # As in Slurm's AllocTRES.
        return numerals.bare(listed[1] if listed else cell, "number of processors")

    layout, counts = table.layout, [1.0] * len(run_times)
    if not is_work(layout.header, layout.processing):
        counts = table.convert(layout.others["processors"], count, "number of processors")
    if (most := max(counts, default=0)) > size:
        options.warnings.append(
            f"{table.place(counts.index(most))}: a job has {most:,} processors, but the "
            f"cluster only {size:,}. Check {flag('cluster_size')}"
        )
    shares = [time * count / size for time, count in zip(run_times, counts, strict=True)]
    # Whole seconds keep costs exact and tables short, but would swell the work of a vast cluster.
    whole: list[float] = [math.ceil(share) for share in shares]
    return whole if unit == "seconds" and sum(whole) <= 1.01 * sum(shares) else shares
