"""Tables 1 to 3, with the paper's figures beside ours, and the plot of gap against time."""

import csv
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from statistics import mean
from typing import Any

import numpy as np

import scheduling
from experiments.paper.protocol import LARGEST_EXACT, METHODS, Case
from experiments.paper.runs import Run
from scheduling._models.linear import TABLE_1

Row = dict[str, Any]

_FIGURES = ("gap", "max_gap", "optimal", "seconds")
_HEADINGS = {
    "gap": "δ %",
    "max_gap": "max δ %",
    "flow_gap": "flow gap %",
    "optimal": "at best %",
    "seconds": "CPU s",
    "theta": "θ",
    "sigma": "σ",
}
_LEARNED = {"pmlh": "o", "imlh": "s", "itmlh": "D"}
_SEARCHES = {"beam": "<", "auto": "*", "exact": ">"}
_CLASSICAL = {"srpt": "x", "aprtf": "+", "foresight": "h", "rdia": "^", "rbs": "v", "math": "p"}


def table_1(instances: Sequence[scheduling.Instance], theta: np.ndarray) -> list[Row]:
    sigma = np.concatenate([scheduling.features(instance) for instance in instances]).std(axis=0)
    return [
        {
            "feature": name,
            "theta": ours,
            "paper_theta": paper[0],
            "sigma": spread,
            "paper_sigma": paper[1],
        }
        for name, ours, spread, paper in zip(
            scheduling.FEATURE_NAMES, theta, sigma, TABLE_1, strict=True
        )
    ]


def comparison(runs: dict[Case, Run], table: int) -> list[Row]:
    """A row for each method and size. Gaps are to the best schedule that any method found."""
    best: dict[tuple, int] = {}
    groups = defaultdict(list)
    for case, run in runs.items():
        best[case[1:]] = min(best.get(case[1:], run.cost), run.cost)
        if (case.n > LARGEST_EXACT) == (table == 3):
            groups[case.method, case.n].append(case)
        if case.method == "exact" and not run.proved:
            raise RuntimeError(f"{case} has no proof, so Table 2 would not be against optima")
    with open(Path(__file__).with_name("reported.csv")) as file:
        reported = {(row["method"], int(row["n"])): row for row in csv.DictReader(file)}
    rows = []
    for method, n in sorted(groups, key=lambda key: (METHODS.index(key[0]), key[1])):
        cost, releases, _, seconds = np.array([runs[case] for case in groups[method, n]]).T
        least = np.array([best[case[1:]] for case in groups[method, n]])
        gaps, paper = 100 * (cost - least) / least, reported.get((method, n), {})
        ours = gaps.mean(), gaps.max(), 100 * (gaps == 0).mean(), seconds.mean()
        row: Row = {"method": method, "n": n, "instances": len(gaps)}
        for name, value in zip(_FIGURES, ours, strict=True):
            row |= {name: value, f"paper_{name}": float(paper[name]) if paper.get(name) else None}
        rows.append(row | {"flow_gap": 100 * ((cost - least) / (least - releases)).mean()})
    return rows


def over_sizes(rows: list[Row]) -> list[Row]:
    """A row for each method, with every size weighed alike."""
    merged = []
    for method in dict.fromkeys(row["method"] for row in rows):
        group = [row for row in rows if row["method"] == method]
        sizes, count = f"{group[0]['n']}–{group[-1]['n']}", sum(row["instances"] for row in group)
        merged.append({"method": method, "n": sizes, "instances": count})
        for name in list(group[0])[3:]:
            known = [row[name] for row in group if row[name] is not None]
            merged[-1][name] = (max if "max" in name else mean)(known) if known else None
    return merged


def write_csv(path: Path, rows: list[Row]) -> None:
    with open(path, "w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, list(rows[0]))
        writer.writeheader()
        writer.writerows(rows)


def markdown(rows: list[Row]) -> str:
    """A table in which each of the paper's figures follows ours in brackets."""
    names = [name for name in rows[0] if not name.startswith("paper_")]
    lines = [[_HEADINGS.get(name, name) for name in names], ["---"] * len(names)]
    for row in rows:
        lines.append([_cell(row[name], row.get(f"paper_{name}")) for name in names])
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def _cell(ours: object, paper: float | None) -> str:
    if not isinstance(ours, float):
        return str(ours)
    rounded = np.format_float_positional(ours, 3, fractional=False, trim="-")
    return rounded if paper is None else f"{rounded} ({_cell(paper, None)})"


def plot(path: Path, panels: dict[str, list[Row]]) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(12, 5.5), layout="constrained")
    for ax, (title, rows) in zip(figure.subplots(1, len(panels)), panels.items(), strict=True):
        for row in rows:
            if row["method"] != "rand":
                point = 1000 * row["seconds"], row["gap"]
                ax.plot(*point, label=row["method"], markersize=9, **_style(row["method"]))
        ax.set(title=title, xscale="log", xlabel="Mean CPU time (ms)", ylabel="Mean gap δ (%)")
        ax.set_yscale("symlog", linthresh=1e-4, linscale=0.4)
        ax.set_ylim(-3e-5, 5)
        ax.margins(x=0.15)
        ax.grid(alpha=0.3)
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside right center")
    figure.savefig(path, dpi=100)


def _style(name: str) -> dict[str, str]:
    """The shape tells the method, and the colour the model, a classical method or our search."""
    method, _, model = name.partition(":")
    for color, markers in (
        ({"": "C0", "published": "C9", "cost": "C3"}[model], _LEARNED),
        ("C2", _SEARCHES),
        ("k", _CLASSICAL),
    ):
        if method in markers:
            return {"color": color, "marker": markers[method], "linestyle": ""}
    raise ValueError(f"{name} has no marker")
