"""What the text columns of a table say: observable, target, current, beam and unit.

Tables in which an asymmetry is the name of a column, as in ``x Q2 Apar Apar(stat)``.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np
import pandas as pd

from bayes_sf.data import names
from bayes_sf.data.grid import Column, Grid
from bayes_sf.data.measurements import REDUCED
from bayes_sf.data.names import Header, squeeze
from bayes_sf.data.options import ReadOptions
from bayes_sf.data.plain import columns as columns_module
from bayes_sf.data.plain.columns import UNSUFFIXED_ERRORS, Layout
from bayes_sf.messages import InputError

Meaning = TypeVar("Meaning")

_REDUCED = re.compile(r"reduced|(?:sig|sigma|σ)(?P<before>cc?|bb?)?r(?:ed)?(?P<after>ccbar|bbbar)?")
_QUOTIENT = re.compile(r"(?:sigma|sig|σ)?ratio|(?:sig|σ)[^/]*/(?:sig|σ)[^/]*")
RATIO = "ratio"
_UNSPECIFIC = ("", "nan", "sig", "sigma", "σ", "xsec", "crosssection")


@dataclass
class Labels:
    """Arrays have an entry for each row."""

    observable: str | None = None
    unit: str = ""
    current: str | None = None
    neutrino: bool = False
    is_ratio: bool = False
    charge: np.ndarray | None = None
    asymmetry_kind: np.ndarray | None = None
    target: str | np.ndarray | None = None
    flavour: str | np.ndarray = ""
    notes: list[str] = field(default_factory=list)


@dataclass
class _Words:
    """A text column, of which only the rows that have a value count."""

    grid: Grid
    index: int
    rows: np.ndarray

    def __post_init__(self) -> None:
        printed = np.array(self.grid.text(self.index), object)
        self.which, words = pd.factorize(np.where(self.rows, printed, ""))
        self.words = [word.strip() for word in words]
        self.distinct = [word for word in dict.fromkeys(self.words) if word]

    @property
    def cells(self) -> list[str]:
        return [self.words[i] for i in self.which]

    def refusal(self, cell: str, message: str) -> InputError:
        row = next(i for i, other in enumerate(self.cells) if other == cell and self.rows[i])
        return InputError(f"{self.grid.place(row, self.index)}: {message}.")

    def each(self, meaning: Callable[[str], Meaning], kind: type = object) -> np.ndarray:
        return np.array([meaning(word) for word in self.words], kind)[self.which]

    def single(self, what: str, meaning: Callable[[str], str | None]) -> str | None:
        """The one thing that the rows say, where they say anything."""
        said = {meant: cell for cell in self.distinct if (meant := meaning(cell)) is not None}
        if len(said) > 1:
            first, second, *_ = said.values()
            mixed = f"the table mixes {what} {first!r} and {second!r}"
            raise self.refusal(second, f"{mixed}. Split it into one file for each")
        return next(iter(said), None)


def holds_words(grid: Grid, index: int) -> bool:
    """Whether a column of charges names the beams, as in e_plus."""
    cells = grid.columns[index]
    words = set(map(str.strip, cells)) - {"", "-", "nan"} if isinstance(cells, list) else set()
    return any(names.beam_charge(word) is not None for word in words)


def read(grid: Grid, columns: dict[int, Header], rows: np.ndarray) -> tuple[Labels, list[str]]:
    """What the text columns say of these rows, and the problems with them."""
    labels, problems = Labels(), []
    # The meaning of a target depends on the observable.
    for i, header in sorted(columns.items(), key=lambda item: item[1].role != "obs"):
        try:
            _READERS[str(header.role)](_Words(grid, i, rows), labels)
        except InputError as error:
            problems.append(str(error))
    return labels, problems


def _observable(words: _Words, labels: Labels) -> None:
    def kind(cell: str) -> str | None:
        key = squeeze(cell)
        if key in _UNSPECIFIC:
            return None
        if _QUOTIENT.fullmatch(key):
            return RATIO
        if key in names.ASYMMETRIES:
            return "asymmetry"
        if found := REDUCED if _REDUCED.fullmatch(key) else names.raw_observable(cell):
            return found
        reason = names.no_cross_section(cell) or (
            "Known are cross sections (sig_r, sigcc_r, dOmega-dE, dx-dQ2, dx-dy) and asymmetries "
            f"(Apa, Ape, A1, A2). If it is one, give --column '{label}=ignore'"
        )
        raise words.refusal(cell, f"unknown observable {cell!r}. {reason}")

    def flavour(cell: str) -> str:
        match = _REDUCED.fullmatch(squeeze(cell))
        return (match["before"] or match["after"] or "")[:1] if match else ""

    label = words.grid.headers[words.index]
    found = words.single("the observables", kind)
    if found == "asymmetry":
        labels.asymmetry_kind = words.each(
            lambda c: names.ASYMMETRIES.get(squeeze(c), np.nan), float
        )
        return
    if found == RATIO:
        labels.is_ratio = True
        return
    labels.observable = found or labels.observable
    flavours = set(map(flavour, words.distinct))
    if any(flavours):
        labels.flavour = words.each(flavour) if len(flavours) > 1 else flavours.pop()


def _target(words: _Words, labels: Labels) -> None:
    def target(cell: str) -> str:
        return "he3" if cell == "h" and labels.asymmetry_kind is not None else names.target(cell)

    if "h" in words.distinct and target("h") == "he3":
        labels.notes.append(f"{words.grid.name}: among asymmetries the target h is helium-3.")
    targets = set(map(target, words.distinct))
    if len(targets) > 1:
        labels.target = words.each(target)
        if (unnamed := words.rows & (labels.target == "")).any():
            cell = words.cells[int(np.argmax(unnamed))]
            raise words.refusal(cell, "the table has several targets, and this row none. Name it")
    elif targets:
        labels.target = targets.pop()


def _beam_or_current(words: _Words, labels: Labels) -> None:
    """Public tables swap these two columns, so each cell speaks for itself."""

    def current(cell: str) -> str | None:
        return squeeze(cell) if squeeze(cell) in ("nc", "cc") else None

    beams = [cell for cell in words.distinct if not current(cell)]
    for cell in beams:
        if names.beam_charge(cell) is None:
            label = words.grid.headers[words.index]
            raise words.refusal(
                cell,
                f"unknown beam or current {cell!r}. Write one such as e_plus, mu, nubar, nc or "
                f"cc, or give --column '{label}=ignore'",
            )
    labels.current = words.single("the currents", current) or labels.current
    if beams:
        labels.neutrino |= all(map(names.is_neutrino, beams))
        charge = words.each(names.beam_charge, float)
        known = charge if labels.charge is None else labels.charge
        if (clash := known * charge < 0).any():
            cell = words.cells[int(np.argmax(clash))]
            raise words.refusal(cell, "another column gives the opposite charge. Correct one")
        labels.charge = np.where(np.isnan(known), charge, known)


def _unit(words: _Words, labels: Labels) -> None:
    def unit(cell: str) -> str:
        return "1" if re.fullmatch(r"1[.,]0*", cell) else squeeze(cell)

    labels.unit = words.single("the units", unit) or labels.unit


_READERS = {
    "obs": _observable,
    "target": _target,
    "current": _beam_or_current,
    "beam": _beam_or_current,
    "charge": _beam_or_current,
    "unit": _unit,
}


_KINDS = ("Apa", "Ape", "A1", "A2")


def label(grid: Grid, layout: Layout, said: Labels, options: ReadOptions) -> None:
    """A value's column named ``Apar`` or ``A1n`` says what the other columns leave open."""
    if layout.value is None or not (named := names.asymmetry(grid.headers[layout.value])):
        return
    roles = {header.role for header in layout.used.values()} | {c.role for c in options.set}
    if said.asymmetry_kind is None and not roles & {"asymmetry_kind", "transverse"}:
        said.asymmetry_kind = np.full(len(grid.lines), named[0])
    if said.target is None:
        said.target = named[1] or None


def stacked(grid: Grid, options: ReadOptions) -> Grid:
    """A row for each asymmetry, where several stand side by side, each with errors of its own.

    A1 and A2 are derived from A∥ and A⊥, so they count only where those are absent. Any other
    table is returned as it is.
    """
    found = {i: each for i, text in enumerate(grid.headers) if (each := names.asymmetry(text))}
    if len(found) < 2:
        return grid
    layout = columns_module.arrange(grid.name, grid.headers, options)
    found = {i: named for i, named in found.items() if layout.headers[i].role == "asymmetry"}
    is_chosen = any(columns_module.rule_for(grid.headers[i], options.column) for i in found)
    roles = {header.role for header in layout.headers} | {c.role for c in options.set}
    described = {"obs", "asymmetry_kind", "transverse", "uncorrelated"}
    if len(found) < 2 or is_chosen or layout.value not in found or roles & described:
        return grid
    errors = {i: _errors_of(grid, i, options) for i in found}
    taken = sorted([i for i in found if found[i][0] < 2] or found, key=lambda i: found[i])
    first, targets = errors[taken[0]], [found[i][1] for i in taken]
    own = [j for each in errors.values() for j in each.values()]
    alike = all(errors[i].keys() == first.keys() for i in taken) and all(targets) == any(targets)
    if not first or not alike or len(set(own)) < len(own) or ("target" in roles and any(targets)):
        return grid

    count = len(grid.lines)
    common = [i for i in range(len(grid.headers)) if i not in found and i not in own]
    added: dict[str, Column] = {
        "obs": [_KINDS[int(found[i][0])] for i in taken for _ in range(count)],
        **({"target": [each for each in targets for _ in range(count)]} if any(targets) else {}),
        "asymmetry": _joined(grid, taken),
        **{name: _joined(grid, [errors[i][name] for i in taken]) for name in first},
    }
    read, left = ([grid.headers[i] for i in found if (i in taken) == use] for use in (True, False))
    rest = f", and left out {' and '.join(left)}" if left else ""
    note = f"{grid.name}: read {' and '.join(read)} as the column 'asymmetry'{rest}."
    return Grid(
        grid.name,
        [*(grid.headers[i] for i in common), *added],
        [*(_joined(grid, [i] * len(taken)) for i in common), *added.values()],
        np.tile(grid.lines, len(taken)),
        [*grid.notes, note],
    )


def _errors_of(grid: Grid, index: int, options: ReadOptions) -> dict[str, int]:
    """The columns that would be this one's errors, under plain names such as ``%stat``."""
    alone = options.replace(column=[*options.column, f"{grid.headers[index]}=asymmetry"])
    headers = columns_module.arrange(grid.name, grid.headers, alone).headers
    own = {i: header for i, header in enumerate(headers) if header.role in UNSUFFIXED_ERRORS}
    return {"%" * header.percent + str(header.role): i for i, header in own.items()}


def _joined(grid: Grid, indices: list[int]) -> Column:
    parts = [grid.columns[i] for i in indices]
    if all(isinstance(part, np.ndarray) for part in parts):
        return np.concatenate(parts)
    return [str(cell) for part in parts for cell in part]
