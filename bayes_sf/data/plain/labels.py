"""What the text columns of a plain table say: observable, target, current, beam and unit.

The target and the beam may differ from row to row, and the rest must be one for the table.
`stacked` serves tables that name their asymmetries in the header instead, as in ``x Q2 Apar
Apar(stat) Aperp Aperp(stat)``. It rewrites them with a column ``obs``.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_sf.data import names
from bayes_sf.data.draft import Draft
from bayes_sf.data.grid import Column, RawTable
from bayes_sf.data.measurements import REDUCED
from bayes_sf.data.names import UNSUFFIXED_ERRORS, Header, squeeze
from bayes_sf.data.options import ReadOptions
from bayes_sf.data.plain.columns import arrange
from bayes_sf.messages import InputError
from bayes_sf.physics.kinematics import MUON_MASS

_REDUCED = re.compile(r"reduced|(?:sig|sigma|σ)(?P<before>cc?|bb?)?r(?:ed)?(?P<after>ccbar|bbbar)?")
_QUOTIENT = re.compile(r"(?:sigma|sig|σ)?ratio|(?:sig|σ)[^/]*/(?:sig|σ)[^/]*")
_UNSPECIFIC = ("", "nan", "sig", "sigma", "σ", "xsec", "crosssection")


@dataclass
class Labels:
    """What the text columns say. The arrays are (N,)."""

    observable: str | None = None
    unit: str = ""
    current: str | None = None
    neutrino: bool = False
    is_ratio: bool = False
    charge: np.ndarray | None = None
    asymmetry_kind: np.ndarray | None = None
    words: np.ndarray | None = None
    """The cells of the column obs, if any of them names a published quantity."""
    has_spin: bool = False


class _Words:
    """A text column, of which only the rows that have a value count.

    Each distinct word is looked at once: ``words[which]`` gives the cells.
    """

    def __init__(self, grid: RawTable, index: int, rows: np.ndarray) -> None:
        self.grid, self.index, self.rows, self.label = grid, index, rows, grid.headers[index]
        self.which, words = pd.factorize(np.where(rows, np.array(grid.text(index), object), ""))
        self.words = [word.strip() for word in words]
        self.distinct = [word for word in dict.fromkeys(self.words) if word]

    def refusal(self, at: str | np.ndarray, message: str) -> InputError:
        """The error for the first row that holds a word, or that an (N,) mask picks."""
        bad = self.each(at.__eq__, bool) if isinstance(at, str) else at
        row = int(np.argmax(bad & self.rows))
        return InputError(f"{self.grid.place(row, self.index)}: {message}.")

    def each(self, meaning: Callable[[str], object], kind: type = object) -> np.ndarray:
        """(N,) the meaning of each row's word."""
        return np.array([meaning(word) for word in self.words], kind)[self.which]

    def single(self, what: str, meaning: Callable[[str], str | None]) -> str | None:
        """The one thing that the rows say, where they say anything."""
        said = {meant: cell for cell in self.distinct if (meant := meaning(cell)) is not None}
        if len(said) > 1:
            first, second, *_ = said.values()
            mixed = f"the table mixes {what} {first!r} and {second!r}"
            raise self.refusal(second, f"{mixed}. Split it into one file for each")
        return next(iter(said), None)


def holds_words(grid: RawTable, index: int) -> bool:
    """Whether a column of charges names the beams, as in e_plus."""
    cells = grid.columns[index]
    words = set(map(str.strip, cells)) - {"", "-", "nan"} if isinstance(cells, list) else set()
    return any(names.beam_charge(word) is not None for word in words)


def read(draft: Draft, grid: RawTable, columns: dict[int, Header]) -> tuple[Labels, list[str]]:
    """Read the text columns. Returns what they say, and the problems with them.

    The target and the flavour go straight into the draft.
    """
    labels, problems = Labels(), []
    # The meaning of a target depends on the observable.
    for i, header in sorted(columns.items(), key=lambda item: item[1].role != "obs"):
        words = _Words(grid, i, ~np.isnan(draft.value))
        try:
            if header.role == "obs":
                _observable(words, labels, draft)
            elif header.role == "target":
                _target(words, labels, draft)
            elif header.role == "unit":
                labels.unit = words.single("the units", _unit) or labels.unit
            else:
                _beam_or_current(words, labels)
                if (muon := words.each(names.is_muon, bool)).any():
                    draft.kinematics.setdefault("lepton_mass", MUON_MASS * muon)
        except InputError as error:
            problems.append(str(error))
    return labels, problems


def _observable(words: _Words, labels: Labels, draft: Draft) -> None:
    """Read the column ``obs``. A name such as ``sigcc_r`` also gives the flavour."""

    def kind(cell: str) -> str | None:
        key = squeeze(cell)
        if key in _UNSPECIFIC or names.quantity(cell):
            return None
        if _QUOTIENT.fullmatch(key):
            return "ratio"
        if key in names.ASYMMETRIES:
            return "asymmetry"
        if found := REDUCED if _REDUCED.fullmatch(key) else names.raw_observable(cell):
            return found
        reason = names.no_cross_section(cell) or (
            "Known are cross sections (sig_r, sigcc_r, dOmega-dE, dx-dQ2, dx-dy), asymmetries "
            f"(Apa, Ape, A1, A2) and {', '.join(names.QUANTITIES[1:])}. If it is a cross section, "
            f"give --column '{words.label}=ignore'"
        )
        if reason == names.RATIO.format(cell):
            reason += f", and give --column '{words.label}=ignore'"
        raise words.refusal(cell, f"unknown observable {cell!r}. {reason}")

    def flavour(cell: str) -> str:
        match = _REDUCED.fullmatch(squeeze(cell))
        return (match["before"] or match["after"] or "")[:1] if match else ""

    found = words.single("the observables", kind)
    codes = [named.code for cell in words.distinct if (named := names.quantity(cell))]
    labels.has_spin |= found == "asymmetry" or max(codes, default=0) >= names.G1
    if codes:
        labels.words = words.each(str)
        # An empty cell may mean "as above". Only a beam that the others lack marks a cross section.
        is_named = words.each(lambda cell: bool(names.quantity(cell)), bool)
        beams = [~np.isnan(draft.kinematic(role)) for role in ("y", "Elab", "sqrts")]
        has_beam = np.any([has & ~has[is_named].any() for has in beams], axis=0)
        if (blank := words.rows & (labels.words == "") & ~has_beam).any():
            raise words.refusal(
                blank, "the row does not say what it is. Write F2, sig_r or the like"
            )
    if found == "asymmetry":
        labels.asymmetry_kind = words.each(lambda c: names.ASYMMETRIES.get(squeeze(c)), float)
    elif found == "ratio":
        labels.is_ratio = True
    else:
        labels.observable = found or labels.observable
        if any(flavours := set(map(flavour, words.distinct))):
            draft.flavour = words.each(flavour) if len(flavours) > 1 else flavours.pop()


def _target(words: _Words, labels: Labels, draft: Draft) -> None:
    def target(cell: str) -> str:
        return "he3" if cell == "h" and labels.has_spin else names.target(cell)

    if "h" in words.distinct and target("h") == "he3":
        draft.notes.append(f"{words.grid.name}: among asymmetries the target h is helium-3.")
    targets = set(map(target, words.distinct))
    if len(targets) > 1:
        draft.target = words.each(target)
        if (unnamed := words.rows & (draft.target == "")).any():
            raise words.refusal(
                unnamed, "the table has several targets, and this row none. Name it"
            )
    elif targets:
        draft.target = targets.pop()


def _beam_or_current(words: _Words, labels: Labels) -> None:
    """Read a column of beams or of currents. Public tables swap the two, so each cell may be
    either.
    """

    def current(cell: str) -> str | None:
        return squeeze(cell) if squeeze(cell) in ("nc", "cc") else None

    beams = [cell for cell in words.distinct if not current(cell)]
    for cell in beams:
        if names.beam_charge(cell) is None:
            raise words.refusal(
                cell,
                f"unknown beam or current {cell!r}. Write one such as e_plus, mu, nubar, nc or "
                f"cc, or give --column '{words.label}=ignore'",
            )
    labels.current = words.single("the currents", current) or labels.current
    if beams:
        labels.neutrino |= all(map(names.is_neutrino, beams))
        charge = words.each(names.beam_charge, float)
        known = charge if labels.charge is None else labels.charge
        if (clash := known * charge < 0).any():
            raise words.refusal(clash, "another column gives the opposite charge. Correct one")
        labels.charge = np.where(np.isnan(known), charge, known)


def _unit(cell: str) -> str:
    return "1" if re.fullmatch(r"1[.,]0*", cell) else squeeze(cell)


def stacked(grid: RawTable, options: ReadOptions) -> RawTable:
    """Give each asymmetry rows of its own, where several stand side by side with their errors.

    A1 and A2 are derived from A∥ and A⊥, so they count only where those are absent. Any other table
    is returned as it is.
    """
    found = {i: each for i, text in enumerate(grid.headers) if (each := names.asymmetry(text))}
    if len(found) < 2:
        return grid
    layout = arrange(grid.name, grid.headers, options)
    found = {i: named for i, named in found.items() if layout.headers[i].role == "asymmetry"}
    is_chosen = any(options.rule_for(grid.headers[i]) for i in found)
    roles = {header.role for header in layout.headers} | options.constants.keys()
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
        "obs": [names.ASYMMETRY_NAMES[int(found[i][0])] for i in taken for _ in range(count)],
        **({"target": [each for each in targets for _ in range(count)]} if any(targets) else {}),
        "asymmetry": _joined(grid, taken),
        **{name: _joined(grid, [errors[i][name] for i in taken]) for name in first},
    }
    read, left = ([grid.headers[i] for i in found if (i in taken) == use] for use in (True, False))
    rest = f", and left out {' and '.join(left)}" if left else ""
    note = f"{grid.name}: read {' and '.join(read)} as the column 'asymmetry'{rest}."
    headers = [*(grid.headers[i] for i in common), *added]
    columns = [*(_joined(grid, [i] * len(taken)) for i in common), *added.values()]
    lines = np.tile(grid.lines, len(taken))
    return RawTable(grid.name, headers, columns, lines, [*grid.notes, note])


def _errors_of(grid: RawTable, index: int, options: ReadOptions) -> dict[str, int]:
    """The columns that would be this one's errors, under plain names such as ``%stat``."""
    alone = options.replace(
        column=[*map("=".join, options.column), f"{grid.headers[index]}=asymmetry"]
    )
    headers = arrange(grid.name, grid.headers, alone).headers
    own = {i: header for i, header in enumerate(headers) if header.role in UNSUFFIXED_ERRORS}
    return {"%" * header.percent + str(header.role): i for i, header in own.items()}


def _joined(grid: RawTable, indices: list[int]) -> Column:
    """One column with the cells of these columns, one below the other."""
    parts = [grid.columns[i] for i in indices]
    if all(isinstance(part, np.ndarray) for part in parts):
        return np.concatenate(parts)
    return [str(cell) for part in parts for cell in part]
