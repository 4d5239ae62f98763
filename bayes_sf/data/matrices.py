"""A covariance or correlation matrix, from a text file or from memory."""

import dataclasses

import numpy as np

from bayes_sf.data import grid, numbers
from bayes_sf.data import text as limits
from bayes_sf.data.measurements import Input, Measurements, digest
from bayes_sf.data.options import ReadOptions
from bayes_sf.data.text import decode, read_bytes
from bayes_sf.messages import InputError

_COARSEST = 0.005
"""The most that rounding is believed to have moved a correlation coefficient."""


def attach(
    data: Measurements, keep: np.ndarray, factor: np.ndarray, options: ReadOptions
) -> Measurements:
    """Add the options' matrix, which has a row for each row of the inputs, skipped or not.

    ``factor`` takes each point's row and column of a covariance to the unit of its value.
    """
    if options.covariance is not None and options.correlation is not None:
        raise InputError("Give --covariance or --correlation, not both.")
    is_correlation = options.correlation is not None
    given = options.correlation if is_correlation else options.covariance
    if given is None:
        return data
    kind = "correlation" if is_correlation else "covariance"
    name = given if isinstance(given, str) else f"The {kind} matrix"
    limits.check("points in a dense covariance", len(keep), name)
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
    with np.errstate(all="ignore"):
        beside = np.nan_to_num((error / factor) ** 2)
        matrix = positive(_symmetric(matrix, name)[np.ix_(keep, keep)], beside, name)
        matrix = matrix * np.outer(factor, factor)
    if not np.isfinite(matrix).all():
        raise InputError(f"{name}: an entry overflows. Check its unit.")
    return dataclasses.replace(
        data,
        error=error,
        covariance=matrix + (0 if data.covariance is None else data.covariance),
        inputs=(*data.inputs, Input(name, "matrix", digest(content))),
        notes=(*data.notes, note),
    )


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


def positive(matrix: np.ndarray, variance: np.ndarray, name: str) -> np.ndarray:
    """A symmetric matrix, without the negative eigenvalues that rounding may have given it.

    Those are harmless only where the (N,) uncorrelated ``variance`` beside it outweighs them.
    """
    scales = _scales(matrix)
    scaled = matrix / scales
    if _is_definite(scaled + 1e-9 * np.eye(len(scaled))):
        return matrix
    outweighed = _is_definite(scaled + np.diag(variance / 2 / scales.diagonal()))
    if outweighed:
        eigenvalues, vectors = np.linalg.eigh(scaled)
        if -eigenvalues[0] <= _slack(matrix).sum(axis=1).max():
            return np.asarray((vectors * np.maximum(eigenvalues, 0)) @ vectors.T * scales)
    raise InputError(
        f"{name} is not positive definite. Look for mistyped entries, or give more digits."
    )
