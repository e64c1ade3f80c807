"""The examples, and the Python snippets of the README and the docs."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow
ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
SNIPPETS = {
    page.name: "\n".join(blocks)
    for page in PAGES
    if (blocks := re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL))
}
SHORT = {
    "learned_dynamics.py": ["--updates", "50", "--episodes", "1", "--steps", "3"],
    "sac_guidance.py": ["--timesteps", "120", "--episodes", "2", "--steps", "2"],
}


def run(arguments, folder):
    done = subprocess.run([sys.executable, *arguments], cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.name)
def test_an_example_prints_its_result(script, tmp_path):
    assert run([script, *SHORT.get(script.name, [])], tmp_path).strip()


@pytest.mark.parametrize("page", SNIPPETS)
def test_a_pages_snippets_run_in_order(page, tmp_path):
    run(["-c", SNIPPETS[page]], tmp_path)


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_a_pages_links_lead_to_files(page):
    links = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text("utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []
