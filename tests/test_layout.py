"""Imports run one way, and the public signatures say what they take."""

import ast
import importlib
import inspect
import re
from importlib.metadata import version
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
# A module imports from its own stage and the earlier ones. Within a line, there is no circle.
STAGES = {
    "perturbopt": [
        "_core",
        "_solvers",
        "_noise _sampler",
        "_closed_forms",
        "_layers _losses _training datasets",
    ],
    "scheduling": [
        "_errors _clock",
        "_base",
        "_kernels",
        "_instance _generate",
        "_features",
        "_reading",
        "_output",
        "_models _result",
        "_methods",
        "_solving",
        "_jax",
        "_training",
        "_plot _cli __main__",
    ],
}


def modules(package):
    for path in sorted((ROOT / package).rglob("*.py")):
        if path != ROOT / package / "__init__.py":
            yield ".".join(path.relative_to(ROOT).with_suffix("").parts), path


def imports(path):
    """Every module that the file names, inside functions too."""
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("package", STAGES)
def test_a_stage_imports_only_the_stages_before_it(package):
    level = {name: i for i, line in enumerate(STAGES[package]) for name in line.split()}
    edges = {
        (module.split(".")[1], [*name.split("."), "__init__"][1])
        for module, path in modules(package)
        for name in imports(path)
        if name.split(".")[0] == package
    }
    assert len(edges) > 10
    assert not {(a, b) for a, b in edges if level.get(b, len(level)) > level[a]}
    assert not {(a, b) for a, b in edges if a != b and (b, a) in edges}


def test_perturbopt_knows_nothing_of_scheduling_which_imports_only_its_public_names():
    def named(package, prefix):
        return [n for _, path in modules(package) for n in imports(path) if n.startswith(prefix)]

    assert named("scheduling", "perturbopt")
    assert not named("perturbopt", "scheduling") and not named("scheduling", "perturbopt._")


@pytest.mark.parametrize("package", STAGES)
def test_a_package_has_the_projects_version(package):
    assert importlib.import_module(package).__version__ == version("perturbopt")


@pytest.mark.parametrize("package", STAGES)
def test_no_public_signature_says_any(package):
    """Only what is passed on to a user's solver may be anything."""
    module, vague = importlib.import_module(package), []
    for name in module.__all__:
        value = getattr(module, name)
        if not (inspect.isfunction(value) or inspect.isclass(value)):
            continue
        node = ast.parse(inspect.getsource(value)).body[0]
        for function in node.body if inspect.isclass(value) else [node]:
            if isinstance(function, ast.FunctionDef) and not re.match(
                "_(?!_init__|_call__)", function.name
            ):
                named = function.args.posonlyargs + function.args.args + function.args.kwonlyargs
                hints = [a.annotation for a in named if a.arg not in ("self", "cls")]
                if any(
                    not h or re.search(r"\bAny\b", ast.unparse(h))
                    for h in [*hints, function.returns]
                ):
                    vague.append(f"{name}.{function.name}")
    assert not vague
