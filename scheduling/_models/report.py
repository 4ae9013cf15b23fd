"""How a model does on instances that it was not trained on.

Each cost is that of the model's sort alone, as in `pmlh`: the mean, over the held-out instances, of
the % above the lower bound. Times count from each instance's first release, so that a late clock
flatters nothing.
"""

from dataclasses import dataclass, fields
from typing import Any, ClassVar, TypeVar

from scheduling._base.text import counted

_FEWEST_INSTANCES = 10  # With fewer, only one is held out, and the comparison is down to chance.


@dataclass(frozen=True)
class Report:
    """A neural model's costs `before` and `after` training, and those of two rules."""

    steps: int
    trained_on: int
    held_out: int
    before: float
    after: float
    srpt: float
    aprtf: float
    wspt: float | None = None  # Only if some instances have weights, which APRTF ignores.

    def __str__(self) -> str:
        costs = {
            "before training": self.before,
            "after training": self.after,
            "SRPT order": self.srpt,
        }
        costs |= {"APRTF": self.aprtf} if self.wspt is None else {"WSPT": self.wspt}
        lines = [
            f"Trained for {counted(self.steps, 'step')} on {counted(self.trained_on, 'instance')}.",
            *_table(self.held_out, costs),
        ]
        if self.after > self.before:
            lines.append("Training did not help here: keep the old model, or add instances.")
        return "\n".join(lines)


@dataclass(frozen=True)
class LinearReport:
    """A linear model's cost `after` training, and those of the `shipped` one and of two rules."""

    trained_on: int
    held_out: int
    shipped: float
    after: float
    srpt: float
    aprtf: float

    shipped_name: ClassVar[str] = "linear"

    @property
    def doubt(self) -> str | None:
        """Why the shipped model may be the better one, if it may."""
        advice = f'use model="{self.shipped_name}", or add instances.'
        if self.after > self.shipped:
            return (
                f"The trained model is worse than the shipped one on held-out instances, "
                f"{self.after:.3f}% above the lower bound against {self.shipped:.3f}%: {advice}"
            )
        if (count := self.trained_on + self.held_out) < _FEWEST_INSTANCES:
            return (
                f"With only {counted(count, 'instance')}, the trained model may well be worse "
                f"than the shipped one: {advice}"
            )
        return None

    def __str__(self) -> str:
        costs = {
            "shipped model": self.shipped,
            "trained model": self.after,
            "SRPT order": self.srpt,
            "APRTF": self.aprtf,
        }
        lines = [f"Trained on {counted(self.trained_on, 'instance')}."]
        lines += _table(self.held_out, costs) if self.held_out else []
        return "\n".join(lines + ([self.doubt] if self.doubt else []))


class CostReport(LinearReport):
    """The same for a model that learned from costs, as the shipped one that it is held to did."""

    shipped_name = "cost"


def _table(held_out: int, costs: dict[str, float]) -> list[str]:
    return [
        f"Cost on {counted(held_out, 'held-out instance')}, in % above the lower bound:",
        *(f"  {name:<16}{cost:9.3f}" for name, cost in costs.items()),
    ]


R = TypeVar("R", Report, LinearReport)


def read_report(kind: type[R], content: Any) -> R | None:
    """The report in a model's file. Bad fields raise KeyError, TypeError or ValueError."""
    if content is None:
        return None
    found = {
        field.name: (int if field.type is int else float)(content[field.name])
        for field in fields(kind)
        if field.default is not None or content.get(field.name) is not None
    }
    return kind(**found)  # type: ignore[arg-type]
