"""Imports point one way."""

import ast

import pytest
from helpers import ROOT

# From the bottom up. A module imports from its own part, and from those of lower levels.
LEVELS = [
    ["_files", "_table", "_version"],
    ["_ops"],
    ["_kernel"],
    ["_core.zoom"],
    ["_core.method", "_core.space", "_core.tolerance", "_core.lengths"],
    ["_core.polish", "_core.geometry"],
    ["_core.problem"],
    ["_core.archive", "_core.derivatives"],
    ["_core.config"],
    ["_core.evaluations"],
    ["_core.calls"],
    ["_core.solvers.interface", "_core.solvers.local"],
    [
        f"_core.solvers.{name}"
        for name in ("cmsa", "bfgs", "sampler", "segment", "scan", "image", "twin")
    ],
    ["_core.solvers.marquardt"],
    ["_core.restarts"],
    ["_core.loop"],
    ["_core.portfolios"],
    ["_core.dynamic"],
    ["_core.algorithm"],
    ["_problem.checks", "_problem.functions"],
    ["_problem.forms", "_problem.equalities", "_problem.projection"],
    ["_problem.returns", "_problem.variables", "_problem.reach"],
    ["_problem.constraints", "_problem.jacobians"],
    ["_problem.objective"],
    ["_problem.eager"],
    ["_problem.settings", "_problem.tracing"],
    ["_runtime.devices", "_runtime.cache", "_runtime.packing"],
    ["_runtime.programs"],
    ["_runtime.runs"],
    ["_runtime.answers"],
    ["_runtime.distributed", "_runtime.python"],
    ["_runtime.host", "_runtime.execution"],
    ["_runtime.compiled", "_runtime.storage"],
    ["_runtime.placement"],
    ["_runtime.paths"],
    ["_runtime.driver"],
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


def test_the_generator_of_kernels_knows_nothing_of_the_method():
    assert set(parts_imported_by("_kernel")) == {"_kernel", "_ops"}


def test_the_benchmarks_hold_no_optimiser():
    assert set(parts_imported_by("benchmarks")) == {"benchmarks", "_ops"}


@pytest.mark.parametrize("part", [part for part in LEVEL if part.startswith("_core.solvers")])
def test_a_solver_knows_neither_the_method_nor_the_configuration(part):
    assert not {"_core.method", "_core.config"} & set(parts_imported_by(part))
