"""Results as LaTeX tables, which need no package. A name from a user's file stays text.

How quantities are written in print. Matplotlib and LaTeX both read these.

A result's tables as a paper prints them, rounded by the Particle Data Group's rule.
"""

import math
import re
import unicodedata
from collections.abc import Iterator, Sequence

import numpy as np

from bayes_sf.messages import printable
from bayes_sf.report.text import is_numeric
from bayes_sf.results import printing
from bayes_sf.results.extraction import Extraction
from bayes_sf.results.headline import parameter_sections
from bayes_sf.results.printing import CELL_COLUMNS, Section, Table
from bayes_sf.results.result import Result

SYMBOLS = {
    **{f"F{n}": f"F_{n}" for n in "123L"},
    **{f"W{n}": f"W_{n}" for n in "2L"},
    **{f"g{n}": f"g_{n}" for n in "12345"},
    **{f"xg{n}": f"x\\,g_{n}" for n in "12"},
    **{name: name for name in "fgR"},
    "xF3": "xF_3",
    "xW3": "xW_3",
    "dxF3": r"\Delta xF_3",
    "xF3gZ": r"xF_3^{\gamma Z}",
    "F3gZ": r"F_3^{\gamma Z}",
    "A1": "A_1",
    "A2": "A_2",
    "g1_F1": "g_1/F_1",
    "g2_F1": "g_2/F_1",
    **{f"G{n}": f"G_{n}" for n in "EM"},
    **{f"G{n}2": f"G_{n}^2" for n in "EM"},
    "GE/GD": "G_E/G_D",
    "GM/μGD": r"G_M/\mu G_D",
    "ratio": r"\mu G_E/G_M",
    "rho": r"\rho",
    "rho_dR": r"\rho\,\Delta R",
    "dR": r"\Delta R",
    "F2_ratio": "F_2^A/F_2^D",
}


_ROWS, _CHARACTERS = 42, 88
"""What fits on a page."""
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
    **{
        mark: f"$^{{{text}}}$"
        for mark, text in zip("⁰¹²³⁴⁵⁶⁷⁸⁹⁻ᵈⁿᵖ", "0123456789-dnp", strict=True)
    },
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
"""The Greek ones that differ from Latin letters."""
_HEADS = {"x": "$x$", "Q2": "$Q^2$ (GeV$^2$)", "W2": "$W^2$ (GeV$^2$)"}
_NUMBER = r"[-+]?[\d.]+(?:e[-+]?\d+)?"
_MATH = re.compile(rf"\(?{_NUMBER}(?: ± {_NUMBER})*(?:\)e-?\d+)?")
_INTERVAL = re.compile(rf"({_NUMBER}) ({_NUMBER}) ({_NUMBER})")


def escape(text: str) -> str:
    """What pdfLaTeX's standard fonts lack is spelled as its code point."""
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


def document(sections: Sequence[Section], verdict: Sequence[str]) -> str:
    tables = []
    for number, section in enumerate(each for each in sections if each.table):
        words = " ".join([f"{section.title}.", *section.lines, *(verdict if number == 0 else ())])
        for part, table in enumerate(_pages(section.table or {})):
            tables.append(_float(table, f"{section.title}, continued." if part else words))
            # LaTeX holds only so many floats at once.
            tables += ["\\clearpage\n"] * (len(tables) % 10 == 9)
    body = "".join(tables) or escape(" ".join(verdict)) + "\n"
    return f"{_OPENING}{body}\\bayessfend\n"


def _pages(table: Table) -> Iterator[Table]:
    """Too wide a table goes on in another, which repeats the columns that name its rows."""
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


def tables(record: Result) -> list[Section]:
    """For fits and posteriors, without the columns that only serve to check them."""
    own = record.sections()
    if not isinstance(record, Extraction) or not record.solved.any():
        return own
    cells = record.results[record.solved]
    table = printing.centres(cells.drop(columns="n"))
    split = False
    for name in record.measured:
        value, low, high = (each[record.solved] for each in record.interval(name))
        share = record.uncorrelated_share(name)[record.solved]
        if name in record.ratios:
            table[name] = list(map(printing.interval_for_paper, value, low, high))
            continue
        error = cells[f"{name}_err"].to_numpy()
        parts = [error]
        if (share < 1 - 1e-6).any():
            split, share = True, np.nan_to_num(share, nan=1.0)
            parts = [error * share, error * np.sqrt(np.maximum(1 - share**2, 0))]
        table[name] = list(map(printing.for_paper, value, *parts))
    lines = ["The first error is uncorrelated, and the second correlated."] * split
    lines += [f"{name} has its 68 % interval." for name in record.ratios]
    main = Section(f"{', '.join(record.measured)}, extracted by {record.how}", table, (*lines,))
    first = next(i for i, section in enumerate(own) if not section.headline)
    shared = parameter_sections(record)
    return [*shared, main, *own[first + 1 :]]
