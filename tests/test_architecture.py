"""The shape of the package: imports run downward only, and the public names are the ones we promised."""

import ast
import inspect

import pytest
from reference import ROOT, cycle

import streamsdp
from streamsdp._formats import FORMATS
from streamsdp._methods import METHODS
from streamsdp._models import MODELS

#: From the bottom up. A module may import from its own layer and from those before it.
LAYERS = [
    {"_version", "_registry", "_types", "_errors", "_limits", "_progress", "_resources", "_threads", "_jit"},
    {"_independent"},
    {"_kernels"},
    {"_store"},
    {"_linalg"},
    {"_problem"},
    {"_certificate"},
    {"_recovery"},
    {"_methods"},
    {"_solver"},
    {"_formats"},
    {"_ingest"},
    {"_general"},
    {"_models"},
    {"_api", "_cvxpy", "_plots", "_precompile", "__init__"},
    {"_cli", "__main__"},
]
LEVEL = {name: level for level, layer in enumerate(LAYERS) for name in layer}


def imported_modules(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_run_downward_only():
    package, seen = ROOT / "streamsdp", 0
    for path in package.rglob("*.py"):
        own = path.relative_to(package).parts[0].removesuffix(".py")
        for name in imported_modules(ast.parse(path.read_text())):
            top, *parts = name.split(".")
            assert top != "pickle"
            if top == "streamsdp":
                seen += 1
                target = parts[0] if parts and parts[0] in LEVEL else "__init__"
                assert LEVEL[target] <= LEVEL[own], f"{path} imports {name}"
    assert seen > 100


def test_kernels_live_where_the_manual_says():
    for path in (ROOT / "streamsdp").rglob("*.py"):
        if "streamsdp._jit import" in path.read_text():
            assert {"_kernels", "kernels", "kernels.py"} & set(path.parts), path


def test_the_solver_knows_no_method_model_or_format_by_name():
    names = {*METHODS, *MODELS, *FORMATS} - {"npz"}  # A container format too.
    for layer in ("_problem", "_certificate", "_recovery", "_solver"):
        for path in (ROOT / "streamsdp" / layer).glob("*.py"):
            constants = {node.value for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.Constant)}
            assert not constants & names, path


def signature(name):
    value = getattr(streamsdp, name)
    if not inspect.isfunction(value):
        return name
    bare = [each.replace(annotation=each.empty) for each in inspect.signature(value).parameters.values()]
    return f"{name}{inspect.Signature(bare)}"


def test_the_public_interface_is_the_recorded_one():
    """Released names and arguments stay for ever: tests/released/interface.txt only ever gains lines."""
    recorded = (ROOT / "tests" / "released" / "interface.txt").read_text().splitlines()
    present = {name: signature(name) for name in streamsdp.__all__}
    assert set(present.values()) <= set(recorded)
    for line in recorded:  # A function may only gain keyword arguments, at its end.
        now = present[line.partition("(")[0]]
        assert now == line or now.startswith(line[:-1] + (", " if "*" in line else ", *, "))


@pytest.mark.parametrize("name", streamsdp.__all__)
def test_each_public_name_is_documented_and_visible_to_type_checkers(name):
    assert getattr(streamsdp, name).__doc__
    assert f"`{name}" in (ROOT / "docs" / "api.md").read_text()
    assert any(module.endswith(f".{name}") for module in imported_modules(ast.parse(inspect.getsource(streamsdp))))


def test_problems_and_results_print_well():
    problem = streamsdp.maxcut(cycle(5))
    result = streamsdp.solve(problem, tol=1e-8)
    assert repr(problem) == "Problem(model='maxcut', sense='maximise', n=5, m=5, blocks=1)"
    assert repr(result).startswith("Result(status='optimal', objective=4.522542")
    assert "<th>status</th><td>optimal</td>" in result._repr_html_()
    assert "<td>maxcut</td>" in problem._repr_html_()
