"""The worked models and the manual's Python examples, as users would run them."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.examples
ROOT = Path(__file__).parents[1]
COMMANDS = re.findall(r"(?m)^\| `(.*?)`", (ROOT / "models/README.md").read_text())
PAGES = [
    p for p in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))) if "```python" in p.read_text()
]
SMALL = {"compare": ["--toys", "500"], "sample": ["--draws", "100", "--chains", "2"]}


def run(*arguments, folder=ROOT):
    return subprocess.run([sys.executable, *arguments], cwd=folder, capture_output=True, text=True)


@pytest.mark.parametrize("command", COMMANDS)
def test_model(command):
    program, *arguments = shlex.split(command)
    module = ["-m", "bayes_sf"] if program == "bayes-sf" else []
    done = run(*module, *arguments, *SMALL.get(arguments[0], []))
    # So short a chain may say that it has not converged.
    assert done.returncode == 0 or "NUTS did not converge" in done.stdout, done.stderr
    assert "Traceback" not in done.stderr
    assert len(done.stdout.splitlines()) > 5


def test_every_model_is_listed():
    files = [path.name for path in (ROOT / "models").glob("*.*") if path.suffix != ".md"]
    assert all(name in (ROOT / "models/README.md").read_text() for name in files)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_manual(page, tmp_path):
    """A page's Python blocks are one program, and its ``csv NAME`` blocks are its files."""
    text = page.read_text()
    for name, content in re.findall(r"(?s)```(?:csv|toml) (\S+)\n(.*?)```", text):
        (tmp_path / name).write_text(content)
    done = run("-c", "\n".join(re.findall(r"(?s)```python\n(.*?)```", text)), folder=tmp_path)
    assert done.returncode == 0, done.stderr
    for command in re.findall(r"(?m)^\$ bayes-sf (.*)", text):
        done = run("-m", "bayes_sf", *shlex.split(command), folder=tmp_path)
        assert done.returncode == 0, done.stderr


def test_demo(tmp_path):
    done = run("-m", "bayes_sf", "demo", folder=tmp_path)
    assert done.returncode == 0, done.stderr
    assert (tmp_path / "results/demo/report.html").read_text().count("<img") > 10
