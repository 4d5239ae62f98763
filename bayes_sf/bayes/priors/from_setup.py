"""Adapt a prior to the physics of a `Setup`, and to the user's options.

The priors themselves know only arrays. Here the process's bounds and limits become the cone or the
box of ``positive``, and the links of ``positive-smooth``. The options ``--prior-mean`` and
``--hyper`` become a smooth prior's mean and the priors of its hyperparameters. `gaussian_process`
defines *link* and *frame*.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from bayes_sf.bayes.density import Model
from bayes_sf.bayes.options import ModelOptions
from bayes_sf.bayes.priors import gaussian_process, smooth
from bayes_sf.bayes.priors.cells import BOX, POSITIVE
from bayes_sf.bayes.priors.gaussian_process import Link, LinkKind
from bayes_sf.bayes.priors.prior import Grid, Prior
from bayes_sf.compiling import run_once
from bayes_sf.estimators.problem import Problem
from bayes_sf.messages import SILENCE, InputError, Remarks, choose
from bayes_sf.physics.curves.curve import Curve
from bayes_sf.physics.curves.given import Use, to_curves
from bayes_sf.physics.envelope import fit_envelope
from bayes_sf.preparation.setup import Setup
from bayes_sf.uncertain import signed_square


def within_limits(prior: Prior, grid: Grid, setup: Setup) -> tuple[Prior, Grid]:
    """Turn ``positive`` into the uniform prior in a box, if the process has two-sided limits."""
    if prior != POSITIVE or setup.process.limits is None:
        return prior, grid
    limits = setup.process.limits(setup.at_centres())
    quantities, ones = setup.quantities, np.ones(len(setup.centres))
    bounded = [quantities.names.index(name) for name in limits]
    slopes, constant = quantities.numerator[:, bounded], quantities.constant[:, bounded]
    size = np.stack([ones * limit for limit in limits.values()], axis=1)
    if len(setup.functions) == len(limits):
        inverse = np.linalg.inv(slopes)
        box = np.concatenate([inverse * size[:, None], -inverse @ constant[..., None]], axis=-1)
    else:
        box = _interval(setup, slopes[..., 0], constant, size)
    return BOX, dataclasses.replace(grid, bounds=box)


def _interval(
    setup: Setup, slopes: np.ndarray, constant: np.ndarray, size: np.ndarray
) -> np.ndarray:
    """Return (B, 1, 2) the half-width and middle of what limits (B, M) leave of one function."""
    with np.errstate(divide="ignore", invalid="ignore"):
        ends = np.sort([(-size - constant) / slopes, (size - constant) / slopes], axis=0)
    low, high = ends[0].max(axis=1), ends[1].min(axis=1)
    if not (possible := low < high).all():
        x = setup.centres["x"].iloc[int(np.argmin(possible))]
        raise InputError(
            f"At x = {x:.4g} the assumption itself breaks the physical limits. Change it, or "
            "choose another prior."
        )
    return np.stack([high - low, high + low], axis=1)[:, None] / 2


def reflected(model: Model, functions: list[np.ndarray]) -> list[np.ndarray]:
    """Reflect the draws (B, D) that a first-order shift has pushed beyond the prior's bounds."""
    if model.prior == POSITIVE:
        cone, bounded = np.asarray(model.constants["edges"]), model.constants["bounds"].shape[1]
        amounts = np.linalg.solve(cone, np.stack(functions, axis=1))
        amounts[:, :bounded] = np.abs(amounts[:, :bounded])
        return list(np.moveaxis(cone @ amounts, 1, 0))
    if model.prior != BOX:
        return functions
    edges, middle = np.split(np.asarray(model.grid.bounds), [-1], axis=-1)
    cube = np.linalg.solve(edges, np.stack(functions, axis=1) - middle)
    return list(np.moveaxis(edges @ (2 * np.clip(cube, -1, 1) - cube) + middle, 1, 0))


def bounds_of(setup: Setup) -> np.ndarray | None:
    """Return (B, M, K) the combinations that cannot be negative at the centres, if any."""
    rows = [
        [row.get(name, 0.0) * np.ones(len(setup.centres)) for name in setup.functions]
        for row in setup.process.bounds(setup.at_centres(), setup.functions)
    ]
    return np.moveaxis(np.array(rows), -1, 0) if rows else None


def smooth_prior(
    prior: Prior, grid: Grid, setup: Setup, families: pd.DataFrame, options: ModelOptions
) -> tuple[Prior, Grid, Remarks]:
    """Give a smooth prior its bounds, its mean, its hyperparameters and its first basis.

    ``families`` has a row of labels, such as the target, for each copy of the functions.
    """
    bounded, count = prior == smooth.POSITIVE_SMOOTH, len(setup.functions)
    means = _mean_curves(setup, options)
    settled = _settled_functions(setup, list(means))
    own = _links(setup)[0] if bounded else (Link(),) * count
    copies = range(0, count * len(families), count)
    every = [link._replace(of=link.of + first) for first in copies for link in own]
    # Limits are on mixtures of the functions, so a mean of one moves every latent function.
    mixed = bool(means) and own[0].kind == LinkKind.TANH
    centred = [mixed or k in settled.values() for k in range(count)] * len(families)

    frame_at = partial(_frame, setup, families, bounded, means) if bounded or means else None
    if frame_at is not None:
        frame = frame_at(*grid.places())
        if (beyond := ~np.isfinite(frame[:, centred, -1]).all(axis=1)).any():
            raise InputError(
                f"At x = {np.asarray(grid.x)[beyond][0]:.4g} the --prior-mean is on or beyond the "
                "physical bounds, or not finite. Give one that lies within them."
            )
        grid = dataclasses.replace(grid, frame=frame)
    value, error = np.asarray(setup.problem.value), run_once(Problem.own_error, setup.problem)
    precision = float(np.median(error / np.hypot(value, error)))
    settings = _settings(options.hyper, setup.functions, copies)
    # Ratios measure the deuteron against the proton, so the prior describes it in the same way.
    by_ratio = setup.tied and bounded and not means and all(e.kind != LinkKind.FREE for e in own)
    relative = tuple(range(count, 2 * count)) if by_ratio else ()
    prior, grid = smooth.sized(prior, grid, every, centred, settings, precision, relative)

    description = prior.description + "".join(
        f", {name} around {c.words}" for name, c in means.items()
    )
    description += ", and the deuteron relative to the proton" * by_ratio
    description += "".join(
        f", {name} = {low:g}" if low == high else f", {name} from {low:g} to {high:g} (90 %)"
        for name, (low, high) in options.hyper.items()
    )
    remarks = sum((curve.remarks(setup.at_centres()) for curve in means.values()), SILENCE)
    return dataclasses.replace(prior, description=description, frame_at=frame_at), grid, remarks


def _settings(
    hyper: Mapping[str, tuple[float, float]], functions: Sequence[str], copies: Sequence[int]
) -> smooth.Settings:
    settings: dict[tuple[int | None, str], tuple[float, float]] = {}
    for key, ends in hyper.items():
        function, _, name = key.rpartition(".")
        if function:
            k = functions.index(choose(function, functions, "function of --hyper"))
            settings |= {(first + k, name): ends for first in copies}
        else:
            settings[None, name] = ends
    return settings


def _links(setup: Setup) -> tuple[tuple[Link, ...], np.ndarray]:
    """Return the links that keep the process's bounds, and the frame at the centres."""
    if setup.process.limits is not None:
        box = np.asarray(within_limits(POSITIVE, Grid(setup.functions), setup)[1].bounds)
        frame = gaussian_process.frame_of(box[..., :-1], box[..., -1])
        return (Link(LinkKind.TANH),) * len(setup.functions), frame
    bounds = bounds_of(setup)
    if bounds is None or np.isnan(bounds).any():
        raise InputError(
            f"No bound is known on {', '.join(setup.functions)} in these cells. Use --prior smooth."
        )
    return gaussian_process.within_bounds(bounds)


def _frame(
    setup: Setup,
    families: pd.DataFrame,
    bounded: bool,
    means: Mapping[str, Curve],
    x: np.ndarray,
    q2: np.ndarray | None,
) -> np.ndarray:
    """Return the frame (M, K, K + 2) at any points, for all copies of the functions together."""
    frames, count = [], len(setup.functions)
    for _, labels in families.iterrows():
        points = pd.DataFrame({"x": x, "Q2": np.nan if q2 is None else q2, **labels.to_dict()})
        there = dataclasses.replace(setup, centres=points)
        plain = gaussian_process.frame_of(np.tile(np.eye(count), (len(x), 1, 1)))
        own, frame = _links(there) if bounded else ((Link(),) * count, plain)
        if means:
            functions = _with_means(there, means, _usual_functions(setup, own, frame, x, q2))
            frame[..., -1] = gaussian_process.to_latent(own, frame, functions)
        frames.append(frame)
    if len(frames) == 1:
        return frames[0]
    edges = [block_diag(*blocks) for blocks in np.stack(frames, axis=1)[..., :-2]]
    return np.dstack([edges, np.concatenate(frames, axis=1)[..., -2:]])


def _mean_curves(setup: Setup, options: ModelOptions) -> dict[str, Curve]:
    """Read ``--prior-mean``, by the name of a function or of a quantity that follows from them."""
    names, found = setup.quantities.names, {}
    use = Use("--prior-mean", names, setup.process.name, options.pdf, "none", some=True)
    for entry in options.prior_mean:
        try:
            curves = to_curves(entry, use, setup.at_centres())
        except InputError as error:
            # A ratio may come without its denominator, though its numerator then cannot follow.
            parts = _settled_functions(setup, setup.quantities.ratios).values()
            others = tuple(name for k, name in enumerate(names) if k not in parts)
            try:
                curves = to_curves(entry, use._replace(functions=others), setup.at_centres())
            except InputError:
                raise error from None
        if not curves:
            raise InputError(f"--prior-mean gives none of {', '.join(names)}. Name one of them.")
        # What follows from the functions that a curve gives, as R from F2 and FL, adds nothing.
        for name in _settled_functions(setup, list(curves)):
            if name in found:
                raise InputError(f"--prior-mean gives {name} twice. Keep one.")
            found[name] = curves[name]
    if spare := found.keys() - _settled_functions(setup, list(found)).keys():
        raise InputError(f"--prior-mean {min(spare)} follows from the other means. Drop it.")
    return found


def _settled_functions(setup: Setup, names: Sequence[str]) -> dict[str, int]:
    """Tell which function each quantity with a given mean settles, if any: for R that is FL."""
    quantities = setup.quantities
    settled: dict[str, int] = {}
    for name in sorted(names, key=quantities.names.index):
        shares = np.abs(quantities.numerator[:, quantities.names.index(name)]).mean(axis=0)
        open_ = [k for k in np.argsort(-shares, kind="stable") if k not in settled.values()]
        if open_ and shares[open_[0]]:
            settled[name] = int(open_[0])
    return settled


def _usual_functions(
    setup: Setup, own: Sequence[Link], frame: np.ndarray, x: np.ndarray, q2: np.ndarray | None
) -> np.ndarray:
    """Return (M, K) stand-ins for the functions without a given mean, as F2 when only R has one."""
    problem, centres = setup.problem, setup.centres[["x", "Q2"]].fillna(1.0).to_numpy(float)
    data = (problem.design, problem.value - problem.offset, run_once(Problem.total_error, problem))
    at_points = centres[np.asarray(problem.cell)].T
    envelope, sizes = fit_envelope(at_points[0], at_points[1], *map(np.asarray, data))
    size = envelope(x, np.ones_like(x) if q2 is None else q2)[:, None] * sizes
    wholes = (setup.quantities.denominator > 0).any(axis=(0, 1))
    logs = np.array([link.kind == LinkKind.LOG for link in own])
    return np.where(wholes | logs, size, frame[..., -2])


def _with_means(there: Setup, means: Mapping[str, Curve], usual: np.ndarray) -> np.ndarray:
    """Solve for the functions (M, K) at which each quantity has its given mean.

    A ratio ``(n · θ + c) / (d · θ)`` has the value v if ``(n − v d) · θ = −c``.
    """
    quantities, at = there.quantities, there.at_centres()
    rows, right = np.tile(np.eye(usual.shape[1]), (len(usual), 1, 1)), usual.copy()
    for name, k in _settled_functions(there, list(means)).items():
        q, value = quantities.names.index(name), np.asarray(means[name].values(at))
        value = signed_square(value) if quantities.is_root[q] else value
        rows[:, k] = quantities.numerator[:, q] - value[:, None] * quantities.denominator[:, q]
        right[:, k] = (0.0 if quantities.is_ratio[q] else value) - quantities.constant[:, q]
    return np.linalg.solve(rows, right[..., None])[..., 0]
