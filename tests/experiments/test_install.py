"""What a user meets where a dependency has no wheel or is not installed."""

import sys
import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement

from gpr2p_agents.models.making import make_env

PYPROJECT = Path(__file__).parents[2] / "pyproject.toml"


@pytest.mark.parametrize(
    ("system", "machine", "python", "has_wheel"),
    [
        ("linux", "x86_64", "3.11", True),
        ("darwin", "arm64", "3.13", True),
        ("win32", "AMD64", "3.12", True),
        ("linux", "aarch64", "3.12", False),
        ("win32", "ARM64", "3.12", False),
        ("linux", "x86_64", "3.14", False),
    ],
)
def test_box2d_is_required_where_it_has_a_wheel(system, machine, python, has_wheel):
    lines = tomllib.loads(PYPROJECT.read_text())["project"]["dependencies"]
    (box2d,) = (Requirement(line) for line in lines if "box2d" in line)
    platform = {"sys_platform": system, "platform_machine": machine, "python_version": python}
    assert box2d.marker.evaluate(platform) == has_wheel


def test_without_box2d_the_lander_names_the_remedy(monkeypatch):
    for name in [name for name in sys.modules if name.startswith("gymnasium.envs.box2d")]:
        monkeypatch.delitem(sys.modules, name)
    monkeypatch.setitem(sys.modules, "Box2D", None)
    with pytest.raises(ImportError, match="pip install --no-build-isolation box2d-py"):
        make_env("LunarLanderContinuous-v3")
