"""The shape of the package: imports run downward only, and the public names are the ones we promised."""

import ast
import collections
import graphlib
import inspect
import re

import members
import pytest
from reference import ROOT, cycle

import streamsdp
from streamsdp._formats import FORMATS
from streamsdp._methods import METHODS
from streamsdp._models import MODELS

#: From the bottom up. A module may import from its own layer and from those before it.
LAYERS = [
    {"_version", "_registry", "_types", "_errors", "_limits", "_progress", "_resources", "_threads"},
    {"_independent"},
    {"_jit"},
    {"_kernels"},
    {"_store"},
    {"_linalg"},
    {"_runtime"},
    {"_data"},
    {"_structure"},
    {"_operators"},
    {"_problem"},
    {"_formats"},
    {"_ingest"},
    {"_reduce"},
    {"_certificate"},
    {"_recovery"},
    {"_methods"},
    {"_solver"},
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


MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): ast.parse(path.read_text())
    for path in (ROOT / "streamsdp").rglob("*.py")
}


def module_of(name):
    while name and name not in MODULES:
        name = name.rpartition(".")[0]
    return name


def named_modules(tree):
    """Those that a string names, as `lazy` and `import_module` take them."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Constant) and isinstance(node.value, str):
            found = re.fullmatch(r"(?:streamsdp\.)?(_\w+)(\.[\w.]*)?(:\w*)?", node.value)
            if found and found[1] in LEVEL and (found[2] or found[3]):
                yield f"streamsdp.{found[1]}"


def level(module):
    return LEVEL[[*module.split("."), "__init__"][1]]


def test_imports_run_downward_only():
    seen = strings = 0
    for own, tree in MODULES.items():
        imported, named = list(imported_modules(tree)), list(named_modules(tree))
        assert not any(name.startswith("pickle") for name in imported)
        for target in filter(None, map(module_of, imported + named)):
            assert level(target) <= level(own), f"{own} imports {target}"
        seen, strings = seen + len(imported), strings + len(named)
    assert seen > 100 and strings > 20


def test_no_imports_run_in_a_circle():
    """Not within a layer either, nor inside a function, nor for types alone."""
    imports = {own: set(map(module_of, imported_modules(tree))) - {own} for own, tree in MODULES.items()}
    assert len(list(graphlib.TopologicalSorter(imports).static_order())) >= len(MODULES)


def test_the_name_of_a_class_or_type_has_one_meaning():
    homes = collections.defaultdict(list)
    for own, tree in MODULES.items():
        for node in tree.body:
            is_alias = isinstance(node, ast.Assign) and isinstance(node.value, ast.Subscript)
            name = (
                getattr(node.targets[0], "id", "") if is_alias else node.name if isinstance(node, ast.ClassDef) else ""
            )
            homes[name] += [own] * bool(re.match("[A-Z][a-z]", name))
    assert not {name: places for name, places in homes.items() if len(places) > 1}


def test_the_manual_lists_the_layers_in_their_order():
    rows = re.findall(r"^\| (`_.*?) \|", (ROOT / "docs" / "architecture.md").read_text().split("## Adding")[0], re.M)
    assert [set(re.findall(r"`(\w+)/?`", row)) for row in reversed(rows)] == LAYERS


def test_kernels_live_where_the_manual_says():
    for path in (ROOT / "streamsdp").rglob("*.py"):
        if "streamsdp._jit import" in path.read_text() and path.parent.name != "_jit":
            assert {"_kernels", "kernels", "kernels.py"} & set(path.parts), path


def test_the_solver_knows_no_method_model_or_format_by_name():
    names = {*METHODS, *MODELS, *FORMATS} - {"npz"}  # A container format too.
    for layer in ("_runtime", "_data", "_structure", "_operators", "_reduce", "_certificate", "_recovery", "_solver"):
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


def test_the_members_and_flags_of_each_release_are_still_there():
    present = [*members.class_members(), *members.flags()]
    present += [re.sub(r"(\(self, \w+)=None", r"\1", now) for now in present]  # A first argument may become optional.
    records = list((ROOT / "tests" / "released").glob("members-*.txt"))
    assert records
    for line in (line for record in records for line in record.read_text().splitlines()):
        grown = line[:-1] + (", " if "*" in line else ", *, ")
        assert any(now == line or (line.endswith(")") and now.startswith(grown)) for now in present), line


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
