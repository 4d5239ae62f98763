"""The functions at new x and Q², from a posterior's stored draws. All arrays are NumPy's.

`to_store` gives the arrays that a result keeps of its prior, and `functions_at` evaluates the draws
with them. A saved result holds no code. So what a smooth prior takes from the process and from the
user's curves (its *frame*: see `gaussian_process`) is stored as a table over x and Q², and so are
the draws of a user's prior.
"""

from collections.abc import Mapping

import numpy as np
from jax import Array
from scipy import interpolate, ndimage, spatial

from bayes_sf.array_checks import Numbers
from bayes_sf.bayes.density import Model
from bayes_sf.bayes.priors import own, power_law, smooth
from bayes_sf.bayes.priors.gaussian_process import Constants, GaussianProcess, Link, LinkKind, axes
from bayes_sf.compiling import run_once
from bayes_sf.messages import InputError

Arrays = Mapping[str, np.ndarray]
# The stored texts: how a user's prior is tabulated, its steps in format 3, or why it is not kept.
_LAYOUT, _STEPS, _OBSTACLE = "prior_layout", "prior_steps", "prior_obstacle"
_CONSTANTS = ("middle", "envelope", "sizes", "low", "half", "box", "hyper")
# The nodes of the frame's table in x and in Q², and how far beyond the cells in x it may reach.
_NODES = (161, 33)
_HIGHEST_X = 0.999


def to_store(model: Model, draws: Mapping[str, Numbers] | None = None) -> dict[str, np.ndarray]:
    """Return what `functions_at` needs of the prior, or else the reason why it cannot predict.

    A user's prior is kept for the posterior's ``draws`` (chain, draw, ...) alone.
    """
    if model.prior == power_law.POWER_LAW:
        return {"power_law_pivot": np.asarray(model.constants["pivot"])}
    if not model.prior.built_in:
        try:
            layout, tables = own.tabulated(model.prior, model.grid, draws or {})
            return {_LAYOUT: _bytes(layout), **tables}
        except InputError as error:
            cure = "Write it as a formula in x, Q2 and a fixed set of parameters."
            return _obstacle(f"your prior says nothing between the cells, as {error}. {cure}")
    if (process := model.prior.process) is None:
        return {}
    stored = {name: np.asarray(model.constants[name]) for name in _CONSTANTS}
    stored |= {key: np.array(getattr(process, key), int) for key in ("orders", "links", "centred")}
    if process.trend:
        stored |= {"terms": np.array(process.trend), "trend": np.asarray(model.constants["trend"])}
    if process.relative:
        stored["relative"] = np.array(process.relative)
    if "room" in model.constants:
        stored["room"] = np.asarray(model.constants["room"])
    stored["bounded"] = np.array([process.bounded], int)
    if model.prior.frame_at is not None:
        try:
            stored |= _tabulated(model, stored)
        except InputError as error:
            why = "its mean or bounds are not known across the cells' whole range of x and Q²"
            return _obstacle(f"{why} ({error}) Sample again with the points among --cells.")
    return {f"gp_{name}": array for name, array in stored.items()}


def can_predict(stored: Arrays) -> bool:
    """Tell whether these stored arrays give the functions between the cells."""
    return bool(stored.keys() & {"power_law_pivot", "gp_box", "smooth_middle", _LAYOUT, _STEPS})


def refusal(stored: Arrays) -> InputError:
    """Make the error that says why a posterior cannot predict."""
    if _OBSTACLE in stored:
        return InputError(f"This posterior cannot predict: {_text(stored[_OBSTACLE])}")
    return InputError(
        "This posterior says nothing between its cells, or was saved without what that takes. "
        "To predict, sample with --prior smooth, positive-smooth or power-law, or with --form."
    )


def functions_at(stored: Arrays, draws: Arrays, x: np.ndarray, q2: np.ndarray | None) -> np.ndarray:
    """Evaluate the functions (chain, draw, M, K) at M points, from all sites (chain, draw, ...).

    Q² is ignored where the functions depend on x alone.
    """
    if not can_predict(stored):
        raise refusal(stored)
    x, q2 = np.asarray(x, float), None if q2 is None else np.asarray(q2, float)
    if _LAYOUT in stored:
        return own.from_tables(_text(stored[_LAYOUT]), stored, draws, x, q2)
    if _STEPS in stored:
        return own.from_steps(_text(stored[_STEPS]), draws, x, q2)
    if not ((x > 0) & (x <= 1)).all():
        raise InputError("This prior holds for 0 < x ≤ 1. Predict within that range.")
    if "power_law_pivot" in stored:
        logs = np.asarray(power_law.logarithms(x)) - stored["power_law_pivot"][:, None]
        exponents = np.stack([draws["alpha"], draws["beta"]], axis=-1)
        return (np.asarray(draws["_middle"])[..., None] * np.exp(exponents @ logs)).swapaxes(-1, -2)
    return _of_process(_process_arrays(stored), draws, x, q2)


def _obstacle(reason: str) -> dict[str, np.ndarray]:
    return {_OBSTACLE: _bytes(reason)}


def _bytes(text: str) -> np.ndarray:
    return np.frombuffer(text.encode(), np.uint8)


def _text(array: np.ndarray) -> str:
    return array.astype(np.uint8).tobytes().decode()


def _process_arrays(stored: Arrays) -> Arrays:
    """Read a Gaussian process's arrays. Format 2 lacks its settings, which were the usual ones."""
    if "smooth_middle" not in stored:
        return {name.removeprefix("gp_"): array for name, array in stored.items()}
    found = {name.removeprefix("smooth_"): array for name, array in stored.items()}
    half, count = found["half"], len(found["sizes"])
    return found | {
        "box": np.full(len(half), smooth.BOX),
        "hyper": np.tile(smooth.usual_hyper(False, half), (count, 1, 1)),
        "orders": np.array(smooth.USUAL_ORDERS[: len(half)]),
        "links": np.zeros((count, 2), int),
        "centred": np.zeros(count, int),
        "bounded": np.zeros(1, int),
    }


def _of_process(stored: Arrays, draws: Arrays, x: np.ndarray, q2: np.ndarray | None) -> np.ndarray:
    process = GaussianProcess(
        bool(stored["bounded"][0]),
        tuple(map(int, stored["orders"])),
        tuple(Link(LinkKind(kind), int(of)) for kind, of in stored["links"]),
        tuple(map(bool, stored["centred"])),
        tuple(map(int, stored.get("terms", ()))),
        tuple(map(int, stored.get("relative", ()))),
    )
    if len(process.orders) == 1:
        q2 = None
    elif q2 is None or not (q2 > 0).all():
        raise InputError("The functions depend on Q2. Give a positive Q2 for each point.")
    # Beyond the box the sines only mirror what they do inside.
    places = (axes(process.bounded, x, q2) - stored["low"]) / stored["half"] - 1
    outside = (np.abs(places) >= _reach(stored)).any(axis=1)
    frame = None
    if "table" in stored:
        logits, (low, high) = np.asarray(axes(True, x, q2)), stored["table_ends"]
        outside |= ((logits < low - 1e-9) | (logits > high + 1e-9)).any(axis=1)
        frame = _interpolated(stored, logits)
    if outside.any():
        raise InputError(
            f"Point {outside.argmax() + 1} lies beyond the range on which the smooth prior is "
            "defined. Leave it out, or sample again with the point among --cells."
        )
    constants = {name: stored[name] for name in (*_CONSTANTS, "trend", "room") if name in stored}
    sites = smooth.own_sites(draws)
    return np.asarray(run_once(_of_draws, constants, x, q2, frame, sites, process=process))


def _reach(stored: Arrays) -> np.ndarray:
    """Return (D,) how far the prior predicts, in half-ranges. A widened box adds nothing to it."""
    return stored["box"] if stored["bounded"][0] else np.minimum(stored["box"], smooth.BOX)


def _of_draws(
    constants: Constants,
    x: Array,
    q2: Array | None,
    frame: Array | None,
    sites: Constants,
    process: GaussianProcess,
) -> Array:
    at = constants | process.at(constants, x, q2, frame)
    return smooth.functions_of_draws(process, at, sites)


def _tabulated(model: Model, stored: Arrays) -> dict[str, np.ndarray]:
    """Tabulate the frame in logit x and ln Q², over as much of the box as it is known in."""
    assert model.prior.frame_at is not None
    cells = np.asarray(axes(True, *model.grid.places()))
    for share in (1.0, 0.5, 0.2, 0.0):
        margin = share * stored["half"] * (_reach(stored) - 1)
        ends = np.stack([cells.min(axis=0) - margin, cells.max(axis=0) + margin])
        if not stored["bounded"][0]:
            # That box is laid out in ln x.
            x = model.grid.places()[0]
            reach = np.array([x.min(), x.max()]) * np.exp(margin[0] * np.array([-1, 1]))
            ends[:, 0] = axes(True, np.minimum(reach, max(_HIGHEST_X, x.max())), None)[:, 0]
        nodes = np.exp(np.meshgrid(*map(np.linspace, *ends, _NODES), indexing="ij"))
        odds, q2 = nodes[0].ravel(), nodes[1].ravel() if len(nodes) > 1 else None
        try:
            with np.errstate(all="ignore"):
                table = model.prior.frame_at(np.minimum(1.001 * odds / (1 + odds), 1), q2)
            break
        except InputError:
            if not share:
                raise
    table = table.reshape(*nodes.shape[1:], *table.shape[1:])
    # Away from the cells a mean may leave the bounds. It then stays at its nearest value within.
    table[..., stored["centred"] == 0, -1] = 0
    unknown = ~np.isfinite(table).all(axis=(-2, -1))
    nearest = ndimage.distance_transform_edt(unknown, return_distances=False, return_indices=True)
    found = {"table": table[tuple(nearest)], "table_ends": ends}
    exact = np.nan_to_num(np.asarray(model.grid.frame), posinf=0, neginf=0)
    return found | {"cells": cells, "missed": exact - _spline(found, cells)}


def _spline(stored: Arrays, logits: np.ndarray) -> np.ndarray:
    """Evaluate the table's cubic spline, which gives the frame (M, K, K + 2)."""
    table, (low, high) = stored["table"], stored["table_ends"]
    knots = []
    for d in range(len(low)):
        along = interpolate.make_interp_spline(np.linspace(0, 1, table.shape[d]), table, axis=d)
        table = np.moveaxis(along.c, 0, d)
        knots.append(along.t)
    places = np.clip((logits - low) / np.maximum(high - low, 1e-12), 0, 1)
    return interpolate.NdBSpline(tuple(knots), table, 3)(places)


def _interpolated(stored: Arrays, logits: np.ndarray) -> np.ndarray:
    """Evaluate the spline, corrected near each cell so that a prediction there is the result."""
    step = np.maximum(np.ptp(stored["table_ends"], axis=0), 1e-12) / _NODES[: logits.shape[1]]
    distance, cell = spatial.KDTree(stored["cells"] / step).query(logits / step)
    return _spline(stored, logits) + np.exp(-(distance**2))[:, None, None] * stored["missed"][cell]
