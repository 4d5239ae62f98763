"""xFitter's &StatCorr files, which correlate the points of the data files that they name."""

import dataclasses
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayes_sf.data import matrices, text, xfitter
from bayes_sf.data.draft import Draft
from bayes_sf.data.input_file import InputFile
from bayes_sf.data.measurements import Input, Measurements, place
from bayes_sf.data.options import ReadOptions
from bayes_sf.data.validation import Validated
from bayes_sf.data.xfitter import Namelist, Table
from bayes_sf.messages import InputError, choose, did_you_mean

_START = xfitter.opening("StatCorr")
_STAT, _UNCOR = 0, 1
_KINDS = {
    "Statistical correlations": (_STAT,),
    "Systematic correlations": (_UNCOR,),
    "Full correlation matrix": (_STAT, _UNCOR),
    "Systematic covariance matrix": (_UNCOR,),
    "Full covariance matrix": (_STAT, _UNCOR),
}
"""Each MatrixType, with the errors that it correlates or replaces."""


class _Side(NamedTuple):
    """One of the two points of each entry."""

    title: str
    columns: list[str]
    bins: np.ndarray


@dataclass
class Correlations:
    name: str
    kind: str
    sides: tuple[_Side, _Side]
    entries: np.ndarray
    warnings: list[str]
    sha256: str = ""


Parts = list[tuple[Draft | Measurements, Validated]]


def recognizes(file: InputFile) -> bool:
    return _START.search(file.start) is not None


def read(file: InputFile, options: ReadOptions) -> Correlations:
    header = xfitter.parse(file.text, file.name, "StatCorr")
    kind = choose(header.text("MatrixType"), _KINDS, f"MatrixType in {file.name}:")
    first, second = (header.words(f"IdColumns{i}")[: header.count(f"NIdColumns{i}")] for i in "12")
    if not first or not second:
        raise InputError(f"{file.name} names no IdColumns1 or IdColumns2. Add them.")
    if header.entries.get("matrixformatistable") is True:
        table = _from_square(header, len(first), len(second))
    else:
        count = header.count("NCorr") if header.entries.get("ncorr") else _cells(header)
        table = header.table(count, [*first, *second, "entry"], "NCorr")
    if np.isnan(table.values).any():
        raise InputError(f"{file.name}: an entry is missing. Give every number.")
    sides = (
        _Side(header.text("Name1"), first, table.values[:, : len(first)]),
        _Side(header.text("Name2"), second, table.values[:, len(first) : -1]),
    )
    return Correlations(file.name, kind, sides, table.values[:, -1], table.warnings)


def _cells(header: Namelist) -> int:
    return header.count("NBins1") * header.count("NBins2")


def _from_square(header: Namelist, first: int, second: int) -> Table:
    """A table with the bins of its rows at the left and those of its columns on top, as a list."""
    rows, columns = header.count("NBins1"), header.count("NBins2")
    text.check("points in a dense covariance", max(rows, columns), header.file)
    table = header.table(rows + second, list(map(str, range(1, first + columns + 1))), "NBins1")
    left = np.repeat(table.values[second:, :first], columns, axis=0)
    top = np.tile(table.values[:second, first:].T, (rows, 1))
    entries = table.values[second:, first:].ravel()
    return dataclasses.replace(table, values=np.column_stack([left, top, entries]))


def apply(files: list[Correlations], data: Measurements, parts: Parts) -> Measurements:
    """Move the errors that the files correlate into the dense covariance."""
    if not files:
        return data
    text.check("points in a dense covariance", len(data), files[0].name)
    errors = np.concatenate([_errors(*part) for part in parts], axis=1)
    factor = np.concatenate([validated.factor[validated.keep] for _, validated in parts])
    moved = np.zeros(errors.shape, bool)
    covariance = np.zeros((len(data), len(data)))
    notes = [f"{file.name}: applied as {file.kind.lower()}." for file in files]
    for kind in dict.fromkeys(file.kind for file in files):
        alike = [file for file in files if file.kind == kind]
        matrix, touched, unmatched = _matrix(alike, parts, len(data))
        which = list(_KINDS[kind])
        if (moved[which] & touched).any():
            raise InputError(f"{alike[0].name} and another file cover the same errors. Give one.")
        moved[which] |= touched
        notes += unmatched
        rest = np.sum(np.where(moved, 0, errors) ** 2, axis=0)
        scale = factor if "covariance" in kind else np.sqrt(np.sum(errors[which] ** 2, axis=0))
        if "covariance" not in kind:
            np.fill_diagonal(matrix, touched)
        with np.errstate(all="ignore"):
            beside = np.nan_to_num(rest / scale**2, nan=1.0, posinf=1.0) + ~touched
            covariance += matrices.positive(matrix, beside, alike[0].name) * np.outer(scale, scale)
    if not np.isfinite(covariance).all():
        raise InputError(f"{files[0].name}: an entry overflows. Check its unit.")
    return dataclasses.replace(
        data,
        error=np.sqrt(np.sum(np.where(moved, 0, errors) ** 2, axis=0)),
        covariance=covariance + (0 if data.covariance is None else data.covariance),
        inputs=(*data.inputs, *(Input(file.name, "matrix", file.sha256) for file in files)),
        notes=(*data.notes, *notes),
        warnings=(*data.warnings, *(warning for file in files for warning in file.warnings)),
    )


def _errors(item: Draft | Measurements, validated: Validated) -> np.ndarray:
    """(2, N) the statistical and the other uncorrelated errors of one input's points."""
    if isinstance(item, Measurements):
        return np.stack([np.zeros(len(item)), item.error])
    errors = np.zeros((2, len(item.value)))
    for column in item.errors:
        if column.treatment == "uncorrelated":
            which = _STAT if column.label.lower().startswith("stat") else _UNCOR
            errors[which] = np.hypot(errors[which], column.absolute(item.value) * validated.factor)
    return errors[:, validated.keep]


def _matrix(
    files: list[Correlations], parts: Parts, size: int
) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """The symmetric matrix of some files of one kind, the points it names, and notes."""
    matrix, touched, notes = np.full((size, size), np.nan), np.zeros(size, bool), []
    for file in files:
        i, j = (_points(side, file.name, parts) for side in file.sides)
        found = (i >= 0) & (j >= 0)
        if not found.any():
            raise InputError(f"{file.name}: no entry has the bins of two points. Check IdColumns.")
        if not found.all():
            _refuse_missed_points(file, np.concatenate([i, j]), parts)
            notes.append(f"{file.name}: left out {(~found).sum()} entries that name no point.")
        i, j, entries = i[found], j[found], file.entries[found]
        coefficients = "covariance" not in file.kind
        if coefficients and ((np.abs(entries) > 1).any() or (entries[i == j] != 1).any()):
            raise InputError(
                f"{file.name}: correlations lie between -1 and 1, with 1 on the diagonal. "
                "Correct the entries or MatrixType."
            )
        matrix[i, j] = entries
        touched[i] = touched[j] = True
    # Some files list one triangle and fill the other with zeros.
    matrix = np.nan_to_num(matrix)
    both = (matrix != 0) & (matrix.T != 0)
    if not np.allclose(matrix[both], matrix.T[both], rtol=0.02, atol=0):
        raise InputError(f"{files[0].name} gives two entries for one pair of points. Keep one.")
    return (matrix + matrix.T) / np.where(both, 2, 1), touched, notes


def _refuse_missed_points(file: Correlations, named: np.ndarray, parts: Parts) -> None:
    """Entries for rows that were skipped do no harm. Beside a point with none, they are its own."""
    start = 0
    for item, validated in parts:
        rows = np.arange(start, start := start + len(validated.data))
        is_named = isinstance(item, Draft) and item.title in (side.title for side in file.sides)
        if is_named and (missed := ~np.isin(rows, named)).any():
            raise InputError(
                f"{file.name} has entries whose bins are those of no point, and none for "
                f"{place(validated.data.points, int(np.argmax(missed)))}, which would lose its "
                "correlations. Print the bins alike in both files, or remove those entries."
            )


def _points(side: _Side, file: str, parts: Parts) -> np.ndarray:
    """The index among all points that each entry's bins name, or -1."""
    starts = np.cumsum([0, *(len(validated.data) for _, validated in parts)])
    drafts = [(i, item) for i, (item, _) in enumerate(parts) if isinstance(item, Draft)]
    named = [(i, draft) for i, draft in drafts if draft.bins and draft.title == side.title]
    if len(named) != 1:
        hint = did_you_mean(side.title, [draft.title for _, draft in drafts if not named])
        raise InputError(
            f"{file} is for the xFitter file with the Name {side.title!r}, and {len(named)} inputs "
            f"have it.{hint} Give that file once, beside this one."
        )
    ((index, draft),) = named
    columns = [choose(column, draft.bins, f"bin of {draft.name}:") for column in side.columns]
    bins = np.stack([draft.bins[column] for column in columns], axis=1)[parts[index][1].keep]
    wanted, inverse = np.unique(side.bins, axis=0, return_inverse=True)
    text.check("points in a dense covariance", len(wanted), file)
    same = np.ones((len(wanted), len(bins)), bool)
    for mine, theirs in zip(wanted.T, bins.T, strict=True):
        same &= np.isclose(mine[:, None], theirs, rtol=1e-5, atol=0)
    if (same.sum(axis=1) > 1).any():
        raise InputError(f"{file}: IdColumns do not tell the points of {draft.name} apart.")
    return np.where(same.any(axis=1), starts[index] + same.argmax(axis=1), -1)[inverse.ravel()]
