"""Dense covariances: from --covariance or --correlation, and from xFitter's .corr files.

Such a matrix adds to the uncorrelated errors and the correlated systematic errors (the sources) of
`Measurements`, or replaces some of them. Printed matrices are rounded, so a small asymmetry or
negative eigenvalue is removed if rounding explains it. Otherwise the matrix is refused.

N is the number of points. A `Draft` holds the rows of one input as they are printed.
"""

import dataclasses
import math

import numpy as np

from bayes_sf.data import grid, numbers
from bayes_sf.data.draft import Draft, in_quadrature
from bayes_sf.data.measurements import REDUCED, Input, Measurements, digest
from bayes_sf.data.options import ReadOptions
from bayes_sf.data.text import check, decode, read_bytes
from bayes_sf.data.xfitter import Namelist
from bayes_sf.messages import InputError, choose, did_you_mean

_COARSEST = 0.005
"""The most that rounding is believed to have moved a correlation coefficient."""


_STAT, _UNCOR = 0, 1
_KINDS = {
    "Statistical correlations": (_STAT,),
    "Systematic correlations": (_UNCOR,),
    "Full correlation matrix": (_STAT, _UNCOR),
    "Systematic covariance matrix": (_UNCOR,),
    "Full covariance matrix": (_STAT, _UNCOR),
}
"""Each MatrixType, with the errors that it correlates or replaces."""


Placed = list[tuple[Draft, np.ndarray]]
"""Each draft, with the indices of its points among those of all inputs."""


def attach(data: Measurements, placed: Placed, options: ReadOptions) -> Measurements:
    """Add the matrix of --covariance or --correlation to the errors of the data.

    The matrix has a row and a column for each row of the inputs, also for those that were skipped.
    """
    if options.covariance is not None and options.correlation is not None:
        raise InputError("Give --covariance or --correlation, not both.")
    is_correlation = options.correlation is not None
    given = options.correlation if is_correlation else options.covariance
    if given is None:
        return data
    kind = "correlation" if is_correlation else "covariance"
    name = given if isinstance(given, str) else f"The {kind} matrix"
    keep, factor = np.ones(len(data), bool), np.ones(len(data))
    for draft, rows in reversed(placed):
        keep = np.concatenate([keep[: rows[0]], draft.keep, keep[rows[-1] + 1 :]])
        factor[rows] = _covariance_factor(draft, options)[draft.keep]
    check("points in a dense covariance", len(keep), name)
    if isinstance(given, str):
        content = read_bytes(given)
        matrix = _parse(decode(content, name, options.encoding), name, len(keep), options)
    else:
        matrix = _from_memory(given, name, len(keep))
        content = matrix.tobytes()
    if is_correlation and not np.allclose(matrix.diagonal(), 1, atol=1e-6):
        raise InputError(f"{name}: the diagonal is not 1. Give a covariance with --covariance.")
    if is_correlation:
        factor, error = data.error, np.zeros(len(data))
        note = f"{name} correlates the errors that would be uncorrelated."
    else:
        error = data.error
        note = f"{name} is added to the other errors, in the square of the values' unit."
    beside = np.nan_to_num((error / factor) ** 2)
    matrix = _positive(_symmetric(matrix, name)[np.ix_(keep, keep)], beside, name)
    used = [Input(name, "matrix", digest(content))]
    return _with_covariance(data, matrix * np.outer(factor, factor), error, used, [note])


def _covariance_factor(draft: Draft, options: ReadOptions) -> np.ndarray:
    """Return (N,) the factors that convert √covariance, as given, to the unit of the values.

    For raw cross sections the matrix is given in the file's printed unit. For other values it is
    given in the unit of the process.
    """
    factor = np.asarray(draft.factor)
    is_raw = draft.observables is not None and (draft.observables[draft.keep] != REDUCED).any()
    if is_raw and "transverse" not in draft.kinematics:
        return factor
    return np.where(factor == 1, 1.0, math.prod(draft.factors.values(), start=options.scale or 1.0))


def _with_covariance(
    data: Measurements, matrix: np.ndarray, error: np.ndarray, used: list[Input], notes: list[str]
) -> Measurements:
    """The data with one more (N, N) covariance, and the (N,) uncorrelated errors that remain."""
    if not np.isfinite(matrix).all():
        raise InputError(f"{used[0].name}: an entry overflows. Check its unit.")
    matrix = matrix + (0 if data.covariance is None else data.covariance)
    data = dataclasses.replace(data, error=error, covariance=matrix, inputs=(*data.inputs, *used))
    return data.noting(*notes)


def _from_memory(given: object, name: str, size: int) -> np.ndarray:
    try:
        matrix = np.asarray(given)
        matrix = numbers.as_printed(matrix) if matrix.dtype == np.float32 else matrix.astype(float)
    except (TypeError, ValueError):
        raise InputError(f"{name} is not numbers. Give a path, an array or a DataFrame.") from None
    if matrix.shape != (size, size) or not np.isfinite(matrix).all():
        raise InputError(
            f"{name} has the shape {matrix.shape}, and must be {size} × {size} finite numbers. "
            "Give a row and a column for each row of the data, in the same order."
        )
    return matrix


def _parse(text: str, path: str, size: int, options: ReadOptions) -> np.ndarray:
    """Read a square matrix from text, with or without labels for its rows and columns."""
    numbered = enumerate(grid.lines_of(text, path), 1)
    lines = [(n, line) for n, line in numbered if line.strip(" \t,;")[:1] not in ("", "#")]
    # Row and column labels, as pandas writes them, make it one larger each way.
    labelled = len(lines) == size + 1
    for mark in grid.delimiters(options.delimiter) if len(lines) - labelled == size else []:
        rows = [grid.split(line.rstrip(f" {mark}"), mark) for _, line in lines[labelled:]]
        widths = set(map(len, rows))
        if widths == {size + 1} and labelled:
            rows = [row[1:] for row in rows]
        elif widths != {size} or (labelled and grid.count_numeric(grid.split(lines[0][1], mark))):
            continue
        decimal = numbers.decimal_mark(rows, path, options.decimal)
        matrix = np.empty((size, size))
        for i, row in enumerate(rows):
            place = f"{path}, line {lines[labelled + i][0]}"
            values, percent = numbers.column(row, lambda j: f"{place}, column {j + 1}", decimal)  # noqa: B023
            if np.isnan(values).any():
                raise InputError(f"{place}: an entry is missing. Give the whole matrix.")
            matrix[i] = np.where(percent, values / 100, values)
        return matrix
    raise InputError(
        f"{path} has {len(lines)} lines, and is not a {size} × {size} matrix. Give a row and a "
        "column for each row of the data, in the same order."
    )


def _scales(matrix: np.ndarray) -> np.ndarray:
    """(N, N) the products of the errors, which turn a covariance into correlations."""
    diagonal = np.abs(matrix.diagonal())
    error = np.sqrt(np.where(diagonal != 0, diagonal, diagonal.max() or 1))
    return np.outer(error, error)


def _slack(matrix: np.ndarray) -> np.ndarray:
    """(N, N) how far rounding may have moved each entry, as a correlation."""
    return np.asarray(np.minimum(numbers.steps(matrix) / 2 / _scales(matrix), _COARSEST) + 1e-7)


def _symmetric(matrix: np.ndarray, name: str) -> np.ndarray:
    """Mirror the upper triangle. The lower one may differ from it by rounding only."""
    gap = np.abs(matrix - matrix.T) / _scales(matrix)
    if gap.max() > 1e-9 and (excess := gap - 2 * _slack(matrix)).max() > 0:
        i, j = np.unravel_index(np.argmax(excess), gap.shape)
        raise InputError(
            f"{name} is not symmetric: row {i + 1}, column {j + 1} is {matrix[i, j]:g}, but its "
            f"mirror is {matrix[j, i]:g}. Give the whole matrix."
        )
    return np.asarray(np.triu(matrix) + np.triu(matrix, 1).T)


def _is_definite(matrix: np.ndarray) -> bool:
    try:
        return bool(np.isfinite(np.linalg.cholesky(matrix)).all())
    except np.linalg.LinAlgError:
        return False


def _positive(matrix: np.ndarray, variance: np.ndarray, name: str) -> np.ndarray:
    """Set to zero the negative eigenvalues that rounding has given a symmetric (N, N) matrix.

    ``variance`` (N,) is the uncorrelated variance that will be added to the diagonal. The matrix is
    refused if its negative eigenvalues exceed what rounding explains, or if adding half of that
    variance does not make it positive definite.
    """
    scales = _scales(matrix)
    scaled = matrix / scales
    if _is_definite(scaled + 1e-9 * np.eye(len(scaled))):
        return matrix
    if _is_definite(scaled + np.diag(variance / 2 / scales.diagonal())):
        eigenvalues, vectors = np.linalg.eigh(scaled)
        if -eigenvalues[0] <= _slack(matrix).sum(axis=1).max():
            return np.asarray((vectors * np.maximum(eigenvalues, 0)) @ vectors.T * scales)
    raise InputError(
        f"{name} is not positive definite. Look for mistyped entries, or give more digits."
    )


def correlate(data: Measurements, placed: Placed, files: list[Namelist]) -> Measurements:
    """Apply xFitter's .corr files, each of which correlates the points of files that it names.

    The errors σ that a file's MatrixType covers are removed from the uncorrelated errors. A
    correlation matrix ρ then adds ρ_ij σ_i σ_j to the covariance. A covariance matrix is added as
    it is, and so replaces those errors.
    """
    if not files:
        return data
    check("points in a dense covariance", len(data), files[0].file)
    # The statistical and the other uncorrelated errors, as far as no file has covered them yet.
    errors, factor = np.stack([np.zeros(len(data)), data.error]), np.ones(len(data))
    for draft, rows in placed:
        own = [error for error in draft.errors if error.treatment == "uncorrelated"]
        factor[rows] = np.asarray(draft.factor)[draft.keep]
        for which in (_STAT, _UNCOR):
            part = (e for e in own if e.label.lower().startswith("stat") == (which == _STAT))
            errors[which, rows] = np.abs(in_quadrature(part, draft.value) * draft.factor)[
                draft.keep
            ]
    moved, covariance = np.zeros(errors.shape, bool), np.zeros((len(data), len(data)))
    kinds = [choose(f.text("MatrixType"), _KINDS, f"MatrixType in {f.file}:") for f in files]
    notes = [f"{f.file}: applied as {kind.lower()}." for f, kind in zip(files, kinds, strict=True)]
    for kind in dict.fromkeys(kinds):
        alike = [file for file, own_kind in zip(files, kinds, strict=True) if own_kind == kind]
        covered, name = list(_KINDS[kind]), alike[0].file
        matrix, touched = _matrix(alike, "covariance" in kind, placed, len(data), notes)
        if (moved[covered] & touched).any():
            raise InputError(f"{name} and another file cover the same errors. Give one.")
        moved[covered] |= touched
        scale = factor if "covariance" in kind else np.linalg.norm(errors[covered], axis=0)
        rest = np.linalg.norm(errors * ~moved, axis=0)
        beside = np.nan_to_num((rest / scale) ** 2, nan=1.0, posinf=1.0) + ~touched
        covariance += _positive(matrix, beside, name) * np.outer(scale, scale)
    data = data.noting(warnings=[warning for file in files for warning in file.warnings])
    used = [Input(file.file, "matrix", file.sha256) for file in files]
    return _with_covariance(data, covariance, rest, used, notes)


def _matrix(
    files: list[Namelist], is_covariance: bool, placed: Placed, size: int, notes: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    """The symmetric (N, N) matrix of some .corr files of one kind, and the (N,) points it names."""
    matrix, touched = np.zeros((size, size)), np.zeros(size, bool)
    for file in files:
        i, j, entries = _entries(file, placed, notes)
        if not is_covariance and ((np.abs(entries) > 1).any() or (entries[i == j] != 1).any()):
            raise InputError(
                f"{file.file}: correlations lie between -1 and 1, with 1 on the diagonal. "
                "Correct the entries or MatrixType."
            )
        matrix[i, j] = entries
        touched[i] = touched[j] = True
    if not is_covariance:
        np.fill_diagonal(matrix, touched)
    # Some files list one triangle and fill the other with zeros.
    both = (matrix != 0) & (matrix.T != 0)
    if not np.allclose(matrix[both], matrix.T[both], rtol=0.02, atol=0):
        raise InputError(f"{files[0].file} gives two entries for one pair of points. Keep one.")
    return (matrix + matrix.T) / np.where(both, 2, 1), touched


def _entries(file: Namelist, placed: Placed, notes: list[str]) -> tuple[np.ndarray, ...]:
    """The indices of the first and of the second point of each entry, and the entries."""
    first, second = (file.words(f"IdColumns{i}")[: file.count(f"NIdColumns{i}")] for i in "12")
    if not first or not second:
        raise InputError(f"{file.file} names no IdColumns1 or IdColumns2. Add them.")
    table, titles = _listed(file, first, second), (file.text("Name1"), file.text("Name2"))
    if np.isnan(table).any():
        raise InputError(f"{file.file}: an entry is missing. Give every number.")
    i = _points(titles[0], first, table[:, : len(first)], file.file, placed)
    j = _points(titles[1], second, table[:, len(first) : -1], file.file, placed)
    if not (found := (i >= 0) & (j >= 0)).any():
        raise InputError(f"{file.file}: no entry has the bins of two points. Check IdColumns.")
    if not found.all():
        # Entries for skipped rows do no harm. But if some point has no entry, the unmatched entries
        # may be meant for that point, with its bins printed differently.
        for draft, rows in placed:
            if draft.title in titles and (missed := ~np.isin(rows, [i, j])).any():
                raise InputError(
                    f"{file.file} has entries whose bins are those of no point, and none for "
                    f"{draft.place(np.flatnonzero(draft.keep)[missed][0])}, which would lose its "
                    "correlations. Print the bins alike in both files, or remove those entries."
                )
        notes.append(f"{file.file}: left out {(~found).sum()} entries that name no point.")
    return i[found], j[found], table[found, -1]


def _listed(file: Namelist, first: list[str], second: list[str]) -> np.ndarray:
    """A row for each entry: the bins of its first point, those of its second, and the number."""
    is_square = file.entries.get("matrixformatistable") is True
    if not is_square and file.entries.get("ncorr"):
        return file.table(file.count("NCorr"), [*first, *second, "entry"], "NCorr")[0]
    rows, columns, a, b = file.count("NBins1"), file.count("NBins2"), len(first), len(second)
    if not is_square:
        return file.table(rows * columns, [*first, *second, "entry"], "NCorr")[0]
    # A square table has the bins of its rows at the left, and those of its columns on top.
    check("points in a dense covariance", max(rows, columns), file.file)
    table = file.table(rows + b, list(map(str, range(1, a + columns + 1))), "NBins1")[0]
    left, top = np.repeat(table[b:, :a], columns, axis=0), np.tile(table[:b, a:].T, (rows, 1))
    return np.column_stack([left, top, table[b:, a:].ravel()])


def _points(title: str, ids: list[str], bins: np.ndarray, file: str, placed: Placed) -> np.ndarray:
    """For each row of ``bins``, the index of that point of the file ``title``, or else -1."""
    named = [(draft, rows) for draft, rows in placed if draft.bins and draft.title == title]
    if len(named) != 1:
        hint = did_you_mean(title, [draft.title for draft, _ in placed if not named])
        raise InputError(
            f"{file} is for the xFitter file with the Name {title!r}, and {len(named)} inputs "
            f"have it.{hint} Give that file once, beside this one."
        )
    ((draft, rows),) = named
    wanted, inverse = np.unique(bins, axis=0, return_inverse=True)
    check("points in a dense covariance", len(wanted), file)
    same = np.ones((len(wanted), len(rows)), bool)
    for column, values in zip(ids, wanted.T, strict=False):
        own = draft.bins[choose(column, draft.bins, f"bin of {draft.name}:")][draft.keep]
        same &= np.isclose(values[:, None], own, rtol=1e-5, atol=0)
    if (same.sum(axis=1) > 1).any():
        raise InputError(f"{file}: IdColumns do not tell the points of {draft.name} apart.")
    return np.where(same.any(axis=1), rows[same.argmax(axis=1)], -1)[inverse.ravel()]
