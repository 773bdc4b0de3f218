"""Imports point one way."""

import ast

import pytest
from helpers import ROOT

# From the bottom up. A module imports from its own part, and from those of lower levels.
LEVELS = [
    ["_files", "_table", "_version"],
    ["_ops"],
    ["_core.method", "_core.space"],
    ["_core.config"],
    ["_core.readings"],
    ["_core.descent"],
    ["_core.niching"],
    ["_core.restarts"],
    ["_core.search"],
    ["_core.dynamic", "_core.roots"],
    ["_core.machine"],
    ["_problem"],
    ["_runtime"],
    ["_api"],
    ["benchmarks", "functional"],
    ["_experiments"],
    ["_cli", "plot"],
    ["__main__", "_public"],
]
LEVEL = {part: level for level, parts in enumerate(LEVELS) for part in parts}
MODULES = {
    ".".join(path.relative_to(ROOT / "rsjax").with_suffix("").parts): path
    for path in sorted((ROOT / "rsjax").rglob("*.py"))
}


def part_of(module):
    (part,) = (part for part in LEVEL if f"{module}.".startswith(f"{part}."))
    return part


def parts_imported_by(part):
    for module, path in MODULES.items():
        if f"{module}.".startswith(f"{part}."):
            for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
                if isinstance(node, ast.ImportFrom) and node.module.startswith("rsjax"):
                    for alias in node.names:
                        yield part_of(f"{node.module}.{alias.name}".removeprefix("rsjax."))


def test_every_module_has_its_place():
    assert {part_of(name) for name in MODULES if "__init__" not in name} == set(LEVEL)


@pytest.mark.parametrize("part", LEVEL)
def test_a_part_imports_only_from_below(part):
    assert not {other for other in parts_imported_by(part) if LEVEL[other] >= LEVEL[part]} - {part}


def test_the_benchmarks_hold_no_optimiser():
    assert set(parts_imported_by("benchmarks")) == {"benchmarks", "_ops"}
