"""Random problems, and plain dense NumPy answers to them."""

import decimal

import numpy as np

from bayes_sf import Problem


def random_arrays(seed, functions=2, sizes=(3, 5, 4), sources=2):
    """Keyword arguments for Problem.from_arrays, with the rows shuffled."""
    rng = np.random.default_rng(seed)
    cell = np.repeat(np.arange(len(sizes)), sizes)
    y = np.concatenate([(np.arange(n) + rng.uniform(0.2, 0.8, n)) / max(n, 1) for n in sizes])
    design = np.stack([np.cos(2.5 * k * y) + 0.1 * y for k in range(functions)], axis=1)
    error = rng.uniform(0.02, 0.2, len(y))
    shifts = rng.normal(0, 0.06, (len(y), sources))
    truth = rng.uniform(1, 2, (len(sizes), functions))
    value = (design * truth[cell]).sum(1) + error * rng.normal(size=len(y))
    value += shifts @ rng.normal(size=sources)
    arrays = {
        "design": design,
        "value": value,
        "error": error,
        "cell": cell,
        "abscissa": y,
        "sources": shifts,
    }
    order = rng.permutation(len(y))
    return {name: array[order] for name, array in arrays.items()}


def random_problem(*args, **kwargs):
    return Problem.from_arrays(**random_arrays(*args, **kwargs))


def noise_matrix(arrays):
    sources = arrays["sources"]
    return np.diag(arrays["error"] ** 2) + sources @ sources.T + arrays.get("covariance", 0)


def full_design(design, cell):
    cells, functions = cell.max() + 1, design.shape[1]
    matrix = np.zeros((len(cell), cells, functions))
    matrix[np.arange(len(cell)), cell] = design
    return matrix.reshape(len(cell), -1)


def dense_projector(arrays, joint=True):
    design, noise = full_design(arrays["design"], arrays["cell"]), noise_matrix(arrays)
    if not joint:
        noise = noise * (arrays["cell"][:, None] == arrays["cell"])
    lower = np.linalg.cholesky(noise)
    return np.linalg.pinv(np.linalg.solve(lower, design)) @ np.linalg.inv(lower)


def dense_fit(arrays, joint=True):
    """Values (B K,), their covariance, and the joint χ²."""
    projector, noise = dense_projector(arrays, joint), noise_matrix(arrays)
    values = projector @ arrays["value"]
    residual = arrays["value"] - full_design(arrays["design"], arrays["cell"]) @ values
    return values, projector @ noise @ projector.T, residual @ np.linalg.solve(noise, residual)


def central_difference(function, point, direction, step=1e-5):
    """The derivative along a direction, to fourth order."""
    at = [np.asarray(function(point + k * step * direction)) for k in (-2, -1, 1, 2)]
    return (at[0] - 8 * at[1] + 8 * at[2] - at[3]) / (12 * step)


def precise_fit(design, value, error, sources, joint_with=None):
    """Generalized least squares in 80 digits: the values, their covariance, χ² and the projector.

    With ``joint_with``, only points with equal entries there count as correlated in the weights.
    """
    with decimal.localcontext(prec=80):
        design, value, error, sources = map(_decimals, (design, value, error, sources))
        noise = np.diag(error**2) + sources @ sources.T
        assumed = noise if joint_with is None else noise * (joint_with[:, None] == joint_with)
        weighted = _solve(assumed, design).T
        projector = _solve(weighted @ design, weighted)
        values = projector @ value
        residual = value - design @ values
        chi2 = residual @ _solve(assumed, residual[:, None])[:, 0]
        results = values, projector @ noise @ projector.T, chi2, projector
        return tuple(np.array(result, float) for result in results)


def precise_chi2(residual, error, sources):
    with decimal.localcontext(prec=80):
        residual, error, sources = map(_decimals, (residual, error, sources))
        noise = np.diag(error**2) + sources @ sources.T
        return float(residual @ _solve(noise, residual[:, None])[:, 0])


def _decimals(array):
    return np.vectorize(decimal.Decimal, otypes=[object])(np.asarray(array, float))


def _solve(matrix, right):
    """Gauss and Jordan's elimination, for a positive definite matrix."""
    rows = np.hstack([matrix, right])
    for k in range(len(rows)):
        lead = rows[k] / rows[k, k]
        rows = rows - np.outer(rows[:, k], lead)
        rows[k] = lead
    return rows[:, len(rows) :]
