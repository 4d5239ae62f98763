"""A result's tables in LaTeX, as a paper prints them.

The file needs no package, and compiles alone or through ``\\input``. Numbers are rounded by the
Particle Data Group's rule, and a name from a user's file stays text. The figures take the symbols
of the quantities from here too, since Matplotlib reads the same mathematics.
"""

import math
import re
import unicodedata
from collections.abc import Iterator
from functools import partial

import numpy as np

from bayes_sf.messages import printable
from bayes_sf.report.text import is_numeric
from bayes_sf.results import printing
from bayes_sf.results.extraction import Extraction
from bayes_sf.results.headline import parameter_sections
from bayes_sf.results.printing import CELL_COLUMNS, Section, Table, paper_place
from bayes_sf.results.result import Result

SYMBOLS = {
    **{n: f"{n[0]}_{n[1]}" for n in ("F1", "F2", "F3", "FL", "W2", "WL", "A1", "A2", "GE", "GM")},
    **{f"g{n}": f"g_{n}" for n in "12345"},
    **{f"xg{n}": f"x\\,g_{n}" for n in "12"},
    **{f"g{n}_F1": f"g_{n}/F_1" for n in "12"},
    **{f"G{n}2": f"G_{n}^2" for n in "EM"},
    **{name: name for name in "fgR"},
    "xF3": "xF_3",
    "xW3": "xW_3",
    "dxF3": r"\Delta xF_3",
    "xF3gZ": r"xF_3^{\gamma Z}",
    "F3gZ": r"F_3^{\gamma Z}",
    "GE/GD": "G_E/G_D",
    "GM/μGD": r"G_M/\mu G_D",
    "ratio": r"\mu G_E/G_M",
    "rho": r"\rho",
    "rho_dR": r"\rho\,\Delta R",
    "dR": r"\Delta R",
    "n/p": "F_2^n/F_2^p",
    "F2_ratio": "F_2^A/F_2^D",
}
"""How each quantity is written in mathematics."""
_ROWS, _CHARACTERS = 42, 88
"""The size of a table that fits on a page."""
_OPENING = r"""% Written by bayes_sf. \input this file, or run pdflatex on it.
\expandafter\ifx\csname @nodocument\endcsname\relax\def\bayessfend{}\else
\documentclass{article}\addtolength{\textwidth}{5cm}\addtolength{\oddsidemargin}{-2.5cm}
\def\bayessfend{\end{document}}\begin{document}\fi
"""
_ESCAPES = {
    **{mark: f"\\{mark}" for mark in "%&#$_{}"},
    **{mark: f"${mark}$" for mark in "<>|"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    '"': "''",
    "`": "{}`",
    "-": "-{}",
    "±": r"$\pm$",
    "−": "$-$",
    "–": "--",
    "×": r"$\times$",
    **{mark: f"$^{{{unicodedata.normalize('NFKC', mark)}}}$" for mark in "⁰¹²³⁴⁵⁶⁷⁸⁹ᵈⁿᵖ"},
    "⁻": "$^{-}$",
    "ₓ": "$_x$",
    "Ỹ": r"$\tilde{Y}$",
    "µ": r"$\mu$",
    "·": r"$\cdot$",
    "√": r"$\surd$",
    "∥": r"$_\parallel$",
    "⊥": r"$_\perp$",
    "≈": r"$\approx$",
    "≤": r"$\le$",
    "≥": r"$\ge$",
    "₊": "$_+$",
    "₋": "$_-$",
    "∫": r"$\int$",
    "…": r"\dots{}",
}
_GREEK = re.compile(r"GREEK (SMALL|CAPITAL) LETTER (?!OMICRON|FINAL)(\w+)")
_CAPITALS = "ΓΔΘΛΞΠΣΦΨΩ"
"""The Greek capitals that differ from Latin letters, and so have a command."""
_HEADS = {"x": "$x$", "Q2": "$Q^2$ (GeV$^2$)", "W2": "$W^2$ (GeV$^2$)"}
_NUMBER = r"[-+]?[\d.]+(?:e[-+]?\d+)?"
_MATH = re.compile(rf"\(?{_NUMBER}(?: ± {_NUMBER})*(?:\)e-?\d+)?")
_INTERVAL = re.compile(rf"({_NUMBER}) ({_NUMBER}) ({_NUMBER})")


def escape(text: str) -> str:
    """Make any text safe for LaTeX. What its standard fonts lack is spelled as a code point."""
    return "".join(map(_character, printable(text)))


def _character(character: str) -> str:
    if character in _ESCAPES:
        return _ESCAPES[character]
    if character.isascii() or ("À" <= character <= "ÿ" and character not in "ÐðÞþ÷"):
        return character
    if greek := _GREEK.fullmatch(unicodedata.name(character, "")):
        name = greek[2].lower().replace("lamda", "lambda")
        if greek[1] == "SMALL" or character in _CAPITALS:
            return f"$\\{name if greek[1] == 'SMALL' else name.capitalize()}$"
    return f"[U+{ord(character):04X}]"


def document(result: Result) -> str:
    """Write the result's tables, with the first line of its verdict in the first caption."""
    tables, verdict = [], result.verdict()[:1]
    for number, section in enumerate(each for each in _for_a_paper(result) if each.table):
        words = " ".join([f"{section.title}.", *section.lines, *(verdict if number == 0 else ())])
        for part, table in enumerate(_pages(section.table or {})):
            tables.append(_float(table, f"{section.title}, continued." if part else words))
            # LaTeX holds only so many floats at once.
            tables += ["\\clearpage\n"] * (len(tables) % 10 == 9)
    body = "".join(tables) or escape(" ".join(verdict)) + "\n"
    return f"{_OPENING}{body}\\bayessfend\n"


def _pages(table: Table) -> Iterator[Table]:
    """Split a table into parts that fit a page. Each repeats the columns that name its rows."""
    keys = [key for key in table if key in CELL_COLUMNS or key == next(iter(table))]
    width = {key: 3 + max(map(len, [key, *cells])) for key, cells in table.items()}
    groups: list[list[str]] = [[]]
    for key in (key for key in table if key not in keys):
        if groups[-1] and sum(width[each] for each in (*keys, *groups[-1], key)) > _CHARACTERS:
            groups.append([])
        groups[-1].append(key)
    count = len(table[keys[0]])
    rows = math.ceil(count / math.ceil(count / _ROWS)) if count else 1
    for group in groups:
        shown = [key for key in table if key in keys or key in group]
        for start in range(0, count, rows):
            yield {key: table[key][start : start + rows] for key in shown}


def _float(table: Table, caption: str) -> str:
    heads = [_HEADS.get(key) or _cell(key) for key in table]
    rows = [" & ".join(map(_cell, row)) + r" \\" for row in zip(*table.values(), strict=True)]
    alignment = "".join("c" if is_numeric(cells) else "l" for cells in table.values())
    lines = [
        r"\begin{table}[htbp]\centering\small\renewcommand{\arraystretch}{1.12}",
        f"\\caption{{{escape(caption)}}}\\smallskip",
        f"\\begin{{tabular}}{{{alignment}}}\\hline\\hline",
        " & ".join(heads) + r" \\ \hline",
        *rows,
        r"\hline\hline\end{tabular}\end{table}",
    ]
    return "\n".join(lines) + "\n"


def _cell(text: str) -> str:
    """Set a symbol or a number in mathematics, and anything else as text."""
    if text in SYMBOLS:
        return f"${SYMBOLS[text]}$"
    if ends := _INTERVAL.fullmatch(text):
        value, up, down = map(_powers, ends.groups())
        return f"${{{value}}}^{{{up}}}_{{{down}}}$"
    if _MATH.fullmatch(text):
        return "$" + _powers(text).replace("±", r"\pm") + "$"
    # After the \\ of the row above, a bare [ or * would be read as its argument.
    return f"{{{escape(text)}}}" if text.lstrip().startswith(("[", "*")) else escape(text)


def _powers(text: str) -> str:
    return re.sub(r"e([-+]?\d+)", lambda power: rf"\times10^{{{int(power[1])}}}", text)


def _for_a_paper(result: Result) -> list[Section]:
    """List the tables. That of the cells loses the columns that only serve to check it."""
    own = result.sections()
    if not isinstance(result, Extraction) or not result.solved.any():
        return own
    cells = result.results[result.solved]
    table = printing.centres(cells.drop(columns="n"))
    split = False
    for name in result.measured:
        value, low, high = (each[result.solved] for each in result.interval(name))
        share = result.uncorrelated_share(name)[result.solved]
        if name in result.ratios:
            table[name] = list(map(partial(printing.interval, place=paper_place), value, low, high))
            continue
        error = cells[f"{name}_err"].to_numpy()
        parts = [error]
        if (share < 1 - 1e-6).any():
            split, share = True, np.nan_to_num(share, nan=1.0)
            parts = [error * share, error * np.sqrt(np.maximum(1 - share**2, 0))]
        table[name] = list(map(printing.for_paper, value, *parts))
    lines = ["The first error is uncorrelated, and the second correlated."] * split
    lines += [f"{name} has its 68 % interval." for name in result.ratios]
    main = Section(f"{', '.join(result.measured)}, extracted by {result.how}", table, (*lines,))
    first = next(i for i, section in enumerate(own) if not section.headline)
    return [*parameter_sections(result), main, *own[first + 1 :]]
