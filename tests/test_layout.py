"""Imports point one way."""

import ast

import pytest
from helpers import ROOT

BASE = {"_linalg", "_files", "_table", "_version"}
MAY_IMPORT = {
    "_core": BASE,
    "benchmarks": BASE,
    "_drivers": BASE | {"_core"},
    "_experiments": BASE | {"_core", "_drivers", "benchmarks"},
}


@pytest.mark.parametrize("layer", MAY_IMPORT)
def test_a_layer_imports_only_from_below(layer):
    imported = set()
    for path in (ROOT / "rsjax" / layer).glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("rsjax"):
                imported.add(f"{node.module}.{node.names[0].name}".split(".")[1])
    assert layer in imported
    assert imported - {layer} <= MAY_IMPORT[layer]
