import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import gpr2p_agents
import gpr2p_envs
from gpr2p_agents.jit import kernel

HELPERS = """
from numba.extending import intrinsic

from gpr2p_envs.constant import OFFSET


@intrinsic
def combine(_, a, b):
    return a(a, b), lambda context, builder, signature, args: builder.fadd(*args)
"""
COMPILED = """
from gpr2p_agents.helpers import OFFSET, combine
from gpr2p_agents.jit import kernel


@kernel
def answer(a, b):
    return combine(a, b) + OFFSET
"""


@pytest.fixture
def library(tmp_path):
    """A small library with the real jit.py, whose files a test may edit."""
    for package in gpr2p_agents, gpr2p_envs:
        (tmp_path / package.__name__).mkdir()
        (tmp_path / package.__name__ / "__init__.py").touch()
    shutil.copy(Path(gpr2p_agents.__file__).with_name("jit.py"), tmp_path / "gpr2p_agents")
    (tmp_path / "gpr2p_agents/helpers.py").write_text(HELPERS)
    (tmp_path / "gpr2p_agents/compiled.py").write_text(COMPILED)
    (tmp_path / "gpr2p_envs/constant.py").write_text("OFFSET = 100")
    return tmp_path


def answer_and_whether_it_was_compiled(library):
    script = "from gpr2p_agents.compiled import answer; print(answer(2.0, 3.0))"
    command = [sys.executable, "-B", "-c", script]
    run = subprocess.run(command, cwd=library, capture_output=True, text=True, check=True)
    return float(run.stdout), "compiling" in run.stderr


@pytest.mark.slow
def test_an_edit_to_an_intrinsic_or_an_imported_constant_is_noticed(library):
    assert answer_and_whether_it_was_compiled(library) == (105, True)
    assert answer_and_whether_it_was_compiled(library) == (105, False)
    (library / "gpr2p_agents/helpers.py").write_text(HELPERS.replace("fadd", "fmul"))
    assert answer_and_whether_it_was_compiled(library) == (106, True)
    (library / "gpr2p_envs/constant.py").write_text("OFFSET = 200")
    assert answer_and_whether_it_was_compiled(library) == (206, True)


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))
    return tmp_path


def times(factor):
    return kernel(lambda x: factor * x)


def test_closures_over_different_numbers_are_kept_apart(cache):
    assert (times(2)(1), times(3)(1)) == (2, 3)
    loaded = times(2)
    assert loaded(1) == 2 and loaded.stats.cache_hits


def test_code_that_another_process_saved_in_the_same_file_is_not_loaded(cache):
    assert (times(2)(1), times(3)(1)) == (2, 3)
    first, second = sorted(cache.rglob("*.nbc"))
    shutil.copy(second, first)
    assert times(2)(1) == 2
