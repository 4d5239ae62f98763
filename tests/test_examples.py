"""The worked models and the manual's examples, as users would run them."""

import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
COMMANDS = re.findall(r"(?m)^\| `(.*?)`", (ROOT / "models/README.md").read_text())
MANUAL = [ROOT / "README.md", ROOT / "models/README.md", *sorted(ROOT.glob("docs/*.md"))]
PAGES = [page for page in MANUAL if re.search(r"```python|\n\$ ", page.read_text())]
SMALL = {"compare": ["--toys", "500"], "sample": ["--draws", "100", "--chains", "2"]}


@pytest.fixture
def checkout(tmp_path, shared):
    """A folder like the checkout, with nothing beside it. Public names need ``shared``."""
    shutil.copytree(ROOT / "models", tmp_path / "checkout/models")
    return tmp_path / "checkout"


def run(folder, *arguments):
    return subprocess.run([sys.executable, *arguments], cwd=folder, capture_output=True, text=True)


def as_arguments(command):
    program, *arguments = shlex.split(command)
    return {"bayes-sf": ["-m", "bayes_sf"], "python": []}[program] + arguments


@pytest.mark.examples
@pytest.mark.parametrize("command", COMMANDS)
def test_model(command, checkout):
    done = run(checkout, *as_arguments(command), *SMALL.get(command.split()[1], []))
    # So short a chain may say that it has not converged.
    assert done.returncode == 0 or "did not converge. R-hat" in done.stdout, done.stderr
    assert "Traceback" not in done.stderr
    assert len(done.stdout.splitlines()) > 3


@pytest.mark.examples
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_manual(page, checkout):
    """A page's Python blocks are one program, and its ``csv NAME`` blocks are its files."""
    text = page.read_text()
    for name, content in re.findall(r"(?s)```(?:csv|toml) (\S+)\n(.*?)```", text):
        (checkout / name).write_text(content)
    done = run(checkout, "-c", "\n".join(re.findall(r"(?s)```python\n(.*?)```", text)))
    assert done.returncode == 0, done.stderr
    for command in re.findall(r"(?m)^\$ (.*)", text.replace("\\\n", " ")):
        done = run(checkout, *as_arguments(command))
        assert done.returncode == 0, (command, done.stderr)
    # The folders that are passed over are made by make, not by the page's own examples.
    for name in set(re.findall(r"`(results/(?!demo|validation|world)[^`]+)`", text)):
        assert (checkout / name).is_file()


@pytest.mark.examples
def test_demo(tmp_path):
    done = run(tmp_path, "-m", "bayes_sf", "demo")
    assert done.returncode == 0, done.stderr
    assert (tmp_path / "results/demo/report.html").read_text().count("<img") > 10


@pytest.mark.examples
def test_the_page_of_published_results(tmp_path, shared):
    """It also shows that the manual's table is current."""
    page = tmp_path / "page.html"
    options = ("--data", shared / "data", "--out", page)
    done = run(ROOT, "-m", "validation", "E140X", "BCDMS, R", *options)
    assert done.returncode == 0, done.stderr
    assert page.read_text().count("<img") == 2
    for row in done.stdout.splitlines():
        assert row in (ROOT / "docs/validation.md").read_text()


def test_every_model_is_listed():
    files = [path.name for path in (ROOT / "models").glob("*.*") if path.suffix != ".md"]
    assert [name for name in files if name not in (ROOT / "models/README.md").read_text()] == []


def test_no_model_needs_a_file_outside_the_checkout():
    texts = {path.name: path.read_text() for path in (ROOT / "models").glob("*.*")}
    assert [name for name, text in texts.items() if re.search(r"\.\./\.\./|shared/", text)] == []


@pytest.mark.parametrize("page", MANUAL, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text())
            assert anchor in [re.sub(r"[^\w-]", "", h.lower().replace(" ", "-")) for h in headings]
