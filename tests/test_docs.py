"""The examples in the docs, the docstrings and the notebook run, and their claims hold."""

import doctest
import inspect
import json
import operator
import re
import sys
import types
from unittest import mock

import pytest
from helpers import ROOT
from matplotlib import pyplot

import rsjax

pytestmark = pytest.mark.slow

PAGES = {
    path: path.read_text(encoding="utf-8")
    for path in [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/*.md"))]
}
CELLS = json.loads((ROOT / "docs" / "tour.ipynb").read_text(encoding="utf-8"))["cells"]


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    pyplot.close("all")


@pytest.mark.parametrize(
    "page", [p for p, text in PAGES.items() if "```python" in text], ids=lambda p: p.name
)
def test_a_page(page):
    code = "\n".join(re.findall(r"```python\n(.*?)```", PAGES[page], re.DOTALL))
    assert "assert " in code
    exec(compile(code, page.name, "exec"), {})


def test_links_lead_somewhere():
    for page, text in PAGES.items():
        prose = re.sub(r"```.*?```", "", text, flags=re.DOTALL)
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose):
            path = (page.parent / target).resolve() if target else page
            assert path.exists(), (page, target)
            if anchor:
                headings = re.findall(r"^#+ (.*)", PAGES[path], re.MULTILINE)
                assert anchor in [
                    re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings
                ]


def test_the_reference_has_the_true_signatures():
    blocks = "".join(re.findall(r"```text\n(.*?)```", PAGES[ROOT / "docs/api.md"], re.DOTALL))
    listed = re.findall(r"^([\w.]+)(\(.*?\))(?: ->|$)", re.sub(r"\n +", " ", blocks), re.MULTILINE)
    assert {"minimize", "Tracker", "Method", "functional.run", "plot.paths"} <= dict(listed).keys()
    for name, written in listed:
        parameters = inspect.signature(operator.attrgetter(name)(rsjax)).parameters.values()
        bare = inspect.Signature([p.replace(annotation=p.empty) for p in parameters])
        assert written == str(bare)


def test_docstrings():
    assert "minimize" in dir(rsjax)  # which loads them all
    modules = [module for name, module in sys.modules.items() if name.startswith("rsjax.")]
    outcomes = [doctest.testmod(module) for module in modules]
    assert sum(outcome.attempted for outcome in outcomes) > 10
    assert not any(outcome.failed for outcome in outcomes)


def test_the_notebook():
    names = {}
    for cell in CELLS:
        if cell["cell_type"] == "code":
            exec("".join(cell["source"]), names)
            names.update(SEEDS=3, BUDGET=4_000, INSTANCES=2, STEPS=3)
    assert len(names["states"].minima) == 3
    assert [len(result.minima) for result in names["results"]] == [4] * 3
    assert [history.changes for history in names["histories"]] == [2] * 2
    assert len(pyplot.get_fignums()) == 3


@pytest.mark.parametrize(
    ("installed", "gpu", "added"),
    [
        (["jax", "jax-cuda13-plugin"], True, ["jax[cuda13]", "cuda-bindings==13.*"]),
        (["jax_cuda12_plugin"], True, ["jax[cuda12]", "cuda-bindings==12.*"]),
        (["jax"], True, ["jax[cuda12]", "cuda-bindings==12.*"]),
        (["jax-cuda13-plugin"], False, []),
    ],
)
def test_the_notebook_installs_a_cloned_folder_and_no_second_cuda_plugin(
    installed, gpu, added, tmp_path
):
    (tmp_path / "rsjax" / "rsjax").mkdir(parents=True)
    (tmp_path / "rsjax" / "rsjax" / "__init__.py").touch()
    with (
        mock.patch("importlib.metadata.distributions") as distributions,
        mock.patch("shutil.which", return_value=gpu),
        mock.patch("subprocess.check_call") as pip,
    ):
        distributions.return_value = [
            types.SimpleNamespace(name=name, version="1") for name in installed
        ]
        exec("".join(CELLS[1]["source"]), {})
    assert pip.call_args.args[0][5:] == [f"rsjax[plot] @ {(tmp_path / 'rsjax').as_uri()}", *added]
