import ast
import os
import shutil
import subprocess
from pathlib import Path

import pandas as pd
import pytest

import bayes_sf as sf
from bayes_sf.report import latex
from tests.samples import HEADER, ROWS

LABELS = ["50%_a&b", r"\input{x}#$^~"]
PRINTING = ("results", "physics/processes")


def pdflatex(folder, name):
    if not shutil.which("pdflatex"):
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)("pdflatex is missing")
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "-no-shell-escape", name]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, errors="replace")
    assert done.returncode == 0, done.stdout


def test_the_table_compiles_alone_and_in_a_paper_and_labels_stay_text(write, tmp_path):
    table = pd.DataFrame(ROWS, columns=HEADER)
    result = sf.fit([table.assign(target=label) for label in LABELS], process="nc", common="R")
    result.save(tmp_path / "table.tex")
    text = (tmp_path / "table.tex").read_text()
    assert r"50\%" in text
    assert r"a\&b" in text
    pdflatex(tmp_path, "table.tex")
    write("paper.tex", r"\documentclass{article}\begin{document}A\input{table}B\end{document}")
    pdflatex(tmp_path, "paper.tex")


def test_every_character_of_our_own_titles_and_verdicts_can_be_set(write, tmp_path):
    package, used = Path(sf.__file__).parent, set()
    for file in (f for part in PRINTING for f in (package / part).rglob("*.py")):
        nodes = list(ast.walk(ast.parse(file.read_text(encoding="utf-8"))))
        docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
        texts = (n.value for n in nodes if isinstance(n, ast.Constant) and n not in docstrings)
        used |= {c for text in texts if isinstance(text, str) for c in text if not c.isascii()}
    text = latex.escape(" ".join(sorted(used)))
    assert "Δ" in used
    assert "U+" not in text
    write("all.tex", rf"\documentclass{{article}}\begin{{document}}{text}\end{{document}}")
    pdflatex(tmp_path, "all.tex")
