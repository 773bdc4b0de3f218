"""A checkpoint resumes only the problem that it was saved from, wherever its path leads."""

import dataclasses
import functools
import os
import threading
import types

import numpy as np
import pytest
from helpers import BOX, assert_same_points, himmelblau

import rsjax
from rsjax import _files
from rsjax._runtime.storage import keeper


@dataclasses.dataclass
class Model:
    centre: float

    def loss(self, x):
        return np.sum((x - self.centre) ** 2)


def from_a_file(centre, folder):
    (path := folder / "centre.txt").write_text(str(centre))
    return lambda x: Model(float(path.read_text())).loss(x), ()


def from_a_global(centre, _):
    return eval("lambda x: ((x - CENTRE) ** 2).sum()", {"CENTRE": centre}), ()


def behind_a_lock(centre, _):
    """No fingerprint can be taken of a lock."""
    lock = threading.Lock()
    return lambda x: lock and Model(centre).loss(x), ()


HOLDERS = {
    "dataclass": lambda c, _: (lambda x, model: model.loss(x), (Model(c),)),
    "namespace": lambda c, _: (lambda x, a: Model(a.c).loss(x), (types.SimpleNamespace(c=c),)),
    "keys": lambda c, _: (lambda x, a: Model(float(*a)).loss(x), ({str(c): 0},)),
    "closure": lambda c, _: (lambda x: Model(c).loss(x), ()),
    "method": lambda c, _: (Model(c).loss, ()),
    "partial": lambda c, _: (functools.partial(Model.loss, Model(c)), ()),
    "opaque": behind_a_lock,
    "global": from_a_global,
    "file": from_a_file,
}


@pytest.mark.parametrize("jit", [None, False])
@pytest.mark.parametrize("holder", HOLDERS)
def test_other_numbers_are_noticed_whatever_holds_them(holder, jit, tmp_path):
    def solve(centre, budget):
        fun, args = HOLDERS[holder](centre, tmp_path)
        return rsjax.minimize(fun, BOX, args, budget=budget, jit=jit, checkpoint=tmp_path / "run")

    solve(1.0, 600)
    assert_same_points(solve(1.0, 700).minima, [[1, 1]])
    before = (tmp_path / "run").read_bytes()
    with pytest.raises(ValueError, match="another search"):
        solve(2.25, 800)
    assert (tmp_path / "run").read_bytes() == before


def test_a_finished_search_that_cannot_be_checked_says_so(tmp_path):
    for centre in (1.0, 2.0, 2.0):
        fun, _ = behind_a_lock(centre, tmp_path)
        result = rsjax.minimize(fun, BOX, budget=300, jit=False, checkpoint=tmp_path / "run")
        assert ("could not be checked" in result.message) == (centre == 2)


@pytest.mark.main_path
def test_a_path_may_lead_through_the_home_folder_and_a_link(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    (tmp_path / "link").symlink_to(tmp_path / "synced" / "run")
    rsjax.minimize(himmelblau, BOX, budget=30, checkpoint="~/link")
    assert sorted(path.name for path in tmp_path.rglob("*")) == ["link", "run", "synced"]
    assert (tmp_path / "link").is_symlink()


@pytest.mark.parametrize("refused", [range(1, 3), range(1, 10**9)], ids=["twice", "always"])
def test_a_refused_save_does_not_end_the_search(refused, tmp_path, monkeypatch):
    replace, calls = os.replace, []

    def in_use(source, target):
        calls.append(target)
        if len(calls) - 1 in refused:
            raise PermissionError(13, "in use")
        replace(source, target)

    monkeypatch.setattr(os, "replace", in_use)
    monkeypatch.setattr(_files, "_PATIENCE_SECONDS", (0, 0, 0))
    monkeypatch.setattr(keeper, "_SAVE_SECONDS", 1e9)
    result = rsjax.minimize(himmelblau, BOX, budget=300, jit=False, checkpoint=tmp_path / "run")
    assert result.nfev == 300
    assert ("could not be saved" in result.message) == (len(refused) > 2)
