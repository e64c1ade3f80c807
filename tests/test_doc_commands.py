"""The commands of the README and the docs run, with short budgets added."""

import functools
import re
import runpy
import shlex
import sys
from pathlib import Path

import pytest
import tyro

from gpr2p_agents.cli import main

pytestmark = pytest.mark.slow
ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
# Of two values for a flag, the last counts. Studies and clusters have tests of their own.
SHORT = {
    "evaluate": "--episodes 1 --backend serial --env-kwargs '{\"max_episode_steps\": 5}'",
    "learn": "--timesteps 1000 --backend serial",
    "tune": "--budgets 4 --episodes 2 --workers 1",
    "compare": "--timesteps 8 --learn-timesteps 1000 --episodes 2 --checkpoints 1 --baselines sac",
}


def commands(page, program):
    """Those on a line of their own, and those in the text that name a real env."""
    text = page.read_text("utf-8")
    lines = re.findall(rf"^(?:    )?{program} (.+)", text, re.MULTILINE)
    lines += re.findall(rf"`{program} (\w+ [A-Z]\w+-v\d[^`]*)`", text)
    return [shlex.split(line, comments=True) for line in lines]


def runnable(page):
    return [words for words in commands(page, "gpr2p") if words[0] in SHORT]


@pytest.mark.parametrize("page", [*filter(runnable, PAGES)], ids=lambda path: path.name)
def test_a_pages_commands_run_in_order(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for words in runnable(page):
        assert main(words + shlex.split(SHORT[words[0]])) == 0, words


class ParsedError(Exception):
    pass


@pytest.mark.parametrize(
    "words",
    [words for page in PAGES for words in commands(page, "python") if len(words) > 1],
    ids=" ".join,
)
def test_a_benchmark_takes_the_arguments_that_the_docs_give_it(words, monkeypatch):
    """The benchmarks themselves take minutes to hours."""

    def parse_only(target, cli=tyro.cli, **_):
        idle = functools.wraps(target)(lambda *_, **__: None)
        cli(target if isinstance(target, type) else idle, args=words[1:])
        raise ParsedError

    script = ROOT / words[0]
    monkeypatch.setattr(tyro, "cli", parse_only)
    monkeypatch.setattr(sys, "path", [str(script.parent), *sys.path])
    with pytest.raises(ParsedError):
        runpy.run_path(str(script), run_name="__main__")
