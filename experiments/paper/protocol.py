"""Which method runs on which instances."""

from dataclasses import dataclass
from typing import NamedTuple

from scheduling._generate import PAPER_RHOS

SEED = 2  # Not that of the training set.
SECONDS_RULE = 180  # A method whose mean time passes this is not run on larger sizes.
LARGEST_EXACT = 110  # Table 2 goes up to here, and Table 3 on from here.
SIZES = (50, 60, 70, 80, 90, 100, 110, 120, 140, 160, 180, 200, 300, 500, 1000, 1500, 2000, 2500)

# "method:model". A learned method without a model takes the one that this run trains.
METHODS = (
    *("rand", "pmlh", "imlh", "itmlh", "rdia", "rbs", "math"),
    *("pmlh:published", "imlh:published", "pmlh:cost", "imlh:cost", "itmlh:cost"),
    *("srpt", "aprtf", "foresight", "beam", "auto", "exact"),
)


class Case(NamedTuple):
    method: str
    n: int
    rho: float
    copy: int


@dataclass(frozen=True)
class Protocol:
    """The counts are of instances for each size and each of the ten values of rho."""

    training: int
    sizes: tuple[int, ...]
    small: int
    large: int
    slow: int  # For math, and on large instances for itmlh and rbs.
    largest_math: int

    def cases(self, method: str, n: int) -> list[Case]:
        is_large = n > LARGEST_EXACT
        if (is_large and method in ("rand", "exact")) or (
            method == "math" and n > self.largest_math
        ):
            return []
        is_slow = method == "math" or (is_large and method.startswith(("itmlh", "rbs")))
        copies = self.slow if is_slow else self.large if is_large else self.small
        return [Case(method, n, rho, copy) for copy in range(copies) for rho in PAPER_RHOS]


PROTOCOLS = {
    "quick": Protocol(10, (50, 110, 200, 500), small=2, large=1, slow=1, largest_math=50),
    "standard": Protocol(100, SIZES, small=30, large=5, slow=1, largest_math=200),
    "full": Protocol(100, SIZES, small=30, large=30, slow=30, largest_math=max(SIZES)),
}
