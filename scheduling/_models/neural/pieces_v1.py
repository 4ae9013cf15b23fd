"""Two linear scans of the SRPT schedule, for the neural model's features."""

import numpy as np

from scheduling._base.arrays import Ints
from scheduling._kernels.jit import kernel


@kernel
def longest_pieces(starts: Ints, ends: Ints, by_start: Ints, stack: Ints, out: Ints) -> None:
    """Fill the rows of `out`, all zero at first, with the length and the start of each job's
    longest uninterrupted piece, and the number of jobs that end before that piece.

    Jobs are numbered by their ends. SRPT resumes jobs last in, first out, so one stack finds who
    runs between any two events.
    """
    t = depth = started = ended = np.int64(0)
    while ended < len(ends):
        finishing = depth > 0 and stack[depth - 1] == ended
        event = ends[ended] if finishing else starts[by_start[started]]
        if depth > 0 and event - t >= out[0, stack[depth - 1]]:
            job = stack[depth - 1]
            out[0, job], out[1, job], out[2, job] = event - t, t, ended
        if finishing:
            depth -= 1
            ended += 1
        else:
            stack[depth] = by_start[started]
            depth += 1
            started += 1
        t = event


@kernel
def next_longer(p: Ints, idle_before: Ints, out: Ints) -> None:
    """For each job, the first later one that is no shorter or follows idle time, or else n."""
    for job in range(len(p) - 1, -1, -1):
        other = job + 1
        while other < len(p) and p[other] < p[job] and idle_before[other] == 0:
            other = out[other]
        out[job] = other
