"""Check an installed copy: where it is, its data files, and its shipped models."""

import sys
from importlib.resources import files
from pathlib import Path

import perturbopt
import scheduling

for package in perturbopt, scheduling:
    assert Path(package.__file__).is_relative_to(sys.prefix), package.__file__
    assert (files(package) / "py.typed").is_file()

jobs = scheduling.generate(100)
for model in "linear", "cost", "published", "neural":
    result = scheduling.solve(jobs, "pmlh", model)
    assert result.total_completion_time < 1.1 * result.lower_bound, model
