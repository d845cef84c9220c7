"""The cache of kernels never stops a run, nor changes its result."""

import errno
import pathlib
import types

import numpy as np
import pytest
from numba.core import config

from torchdiff.kernels import cache
from torchdiff.kernels.compiler import inline, kernel

SOURCE = """
def scaled(x): return x * FACTOR
scaled = inline(scaled)
def first(values): return scaled(values[0])
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(cache, "_used", set())
    return tmp_path / "torchdiff"


def call(factor=2, dtype=np.float32):
    """As in a new process. Gives the result, and whether the kernel came from the cache."""
    module = types.ModuleType("torchdiff.kernels")
    vars(module).update(FACTOR=factor, inline=inline)
    exec(SOURCE, vars(module))
    compiled = kernel(module.first)
    return compiled(np.array([3], dtype)), bool(compiled.stats.cache_hits)


def test_a_changed_constant_or_type_gets_its_own_entry(folder):
    assert [call(), call(), call(5), call(dtype=np.float64)] == [
        (6, False),
        (6, True),
        (15, False),
        (6, False),
    ]


def test_so_does_another_processor(folder, monkeypatch):
    call()
    monkeypatch.setattr("numba.core.codegen.CPUCodegen.magic_tuple", lambda self: ("another",))
    assert call() == (6, False) and len(list(folder.iterdir())) == 2


@pytest.mark.parametrize(
    "damage", [lambda own, other: b"", lambda own, other: own[:-1] + b"?", lambda own, other: other]
)
def test_a_damaged_or_misplaced_entry_is_made_again(folder, damage):
    call()
    (own,) = folder.iterdir()
    call(5)
    (other,) = set(folder.iterdir()) - {own}
    own.write_bytes(damage(own.read_bytes(), other.read_bytes()))
    assert [call(), call()] == [(6, False), (6, True)]


def test_a_disk_that_takes_nothing_is_still_read(folder, monkeypatch):
    def full(*arguments):
        raise OSError(errno.ENOSPC, "full")

    call()
    monkeypatch.setattr(pathlib.Path, "write_bytes", full)
    assert [call(), call(5), call(5)] == [(6, True), (15, False), (15, False)]
    assert len(list(folder.iterdir())) == 1


@pytest.mark.slow
def test_one_command_fills_it_for_every_user(run, tmp_path, monkeypatch):
    monkeypatch.setattr(config, "CACHE_DIR", "")
    monkeypatch.setattr(cache, "_BESIDE_THE_PACKAGE", tmp_path)
    assert str(tmp_path) in run("compile")
    names = {file.name.partition("-")[0] for file in tmp_path.glob("*.nbc")}
    assert {"diffusion", "diffusion_gradient", "filter_bank"} <= names
