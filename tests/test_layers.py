"""The folders are the layers, in the order in which the architecture page lists them."""

import ast
import graphlib
import re
from pathlib import Path

import pytest

import torchsfp

ROOT = Path(__file__).parents[1]
PAGE = (ROOT / "docs/architecture.md").read_text("utf-8")
TREES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): ast.parse(
        path.read_text("utf-8")
    )
    for path in (ROOT / "torchsfp").rglob("*.py")
}


def imports(module):
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("torchsfp."):
            for alias in node.names:
                whole = f"{node.module}.{alias.name}"
                yield whole if whole in TREES else node.module


def layers(heading):
    section = PAGE.split(f"## {heading}\n")[1].split("\n## ")[0]
    cells = re.findall(r"^\| (`.*?) \|", section, re.M)
    return [name for cell in cells for name in re.findall(r"`(\w+)(?:/|\.py)`", cell)]


@pytest.mark.parametrize(
    ("package", "heading", "most_loose"),
    [("torchsfp", "Layers", 5), ("torchsfp.radiotherapy", "Radiotherapy", 3)],
)
def test_imports_point_one_way(package, heading, most_loose):
    assert len(list(ROOT.joinpath(*package.split(".")).glob("*.py"))) <= most_loose
    layer = {m: m[len(package) + 1 :].split(".")[0] for m in TREES if m.startswith(f"{package}.")}
    order = layers(heading)
    assert set(layer.values()) == set(order)
    for module in layer:
        for other in filter(layer.get, imports(module)):
            assert order.index(layer[other]) <= order.index(layer[module]), f"{module}: {other}"


def test_no_imports_run_in_a_circle():
    graph = {module: set(imports(module)) for module in TREES}
    assert set(graphlib.TopologicalSorter(graph).static_order()) == set(TREES)


def test_a_name_with_an_underscore_stays_in_its_module():
    of_torch = {"_version", "_C", "_replace", "_asdict"}
    of_torch |= {f"_vmap_{way}crement_nesting" for way in ("in", "de")}
    of_torch |= {"_add_batch_dim", "_remove_batch_dim"}
    for module, tree in TREES.items():
        defined, used = set(), set()
        for node in ast.walk(tree):
            if isinstance(node, ast.FunctionDef):
                defined.add(node.name)
            elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
                defined.add(node.id)
            elif isinstance(node, ast.Attribute):
                (defined if isinstance(node.ctx, ast.Store) else used).add(node.attr)
            elif isinstance(node, ast.ImportFrom):
                used.update(alias.name for alias in node.names)
        assert not {n for n in used - defined - of_torch if re.match("_[^_]", n)}, module


def test_the_planner_is_a_user_of_the_library():
    core = tuple(
        f"torchsfp.{n}" for n in ("solvers", "methods", "drivers", "run", "problem", "sets")
    )
    for module in (name for name in TREES if name.startswith("torchsfp.radiotherapy")):
        for node in ast.walk(TREES[module]):
            if isinstance(node, ast.ImportFrom) and node.module.startswith(core):
                assert {alias.name for alias in node.names} <= set(torchsfp.__all__), module
