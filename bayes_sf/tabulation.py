"""Functions of one or two variables as data, so that a saved result can do without their code.

Opening a result must never run code that came with it. So a form, a prior or an assumed function is
saved as a table of piecewise Chebyshev polynomials. The range is divided into boxes. Each holds the
values at a grid of Chebyshev points, and so a polynomial, whose last coefficients show how much it
misses (Trefethen, Approximation Theory and Approximation Practice, 2013). A box that misses too
much is halved, which closes in on kinks and steps. One that still misses a noticeable part of the
function's error is left out of the table.

Formats 2 and 3 saved forms and priors as lists of arithmetic steps instead. `evaluate` reads those.
"""

import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import chebyshev

from bayes_sf.array_checks import PyTree
from bayes_sf.messages import InputError

Columns = Callable[[np.ndarray], np.ndarray]
"""From `CHUNK` points (CHUNK, D) to C functions there, (CHUNK, C)."""
Errors = Callable[[np.ndarray], np.ndarray]
"""From the values (N, C) at some points to the errors of those values, (N, C) or (N, 1)."""

_ORDER = 12
"""The Chebyshev points along each axis of a box."""
CHUNK = 8 * _ORDER**2
"""A function always gets this many points, so that JAX compiles it once."""
_NODES = chebyshev.chebpts2(_ORDER)
_TO_COEFFICIENTS = np.linalg.inv(chebyshev.chebvander(_NODES, _ORDER - 1))

_MARGIN, _WIDEST = np.log(3), 4.0
"""In the coordinates: how far past the cells a box is near them, and the widest such box."""
_AIM = {True: 1e-8, False: 1e-6}
"""The wanted size of the last coefficients over the function's, for a box near the cells or not."""
_LOST = {True: 1e-12, False: 1e-7}
"""The share of the draws' values that their components may leave out, near the cells or not."""
_NARROWEST = {True: 1e-7, False: 4e-3}
"""The width at which halving stops, near the cells or not."""
_FAR_NODES = 15_000
# A table may grow to this many times its usual size while it has holes among the cells.
_OVERTIME = 4
"""The most values that are spent on boxes away from the cells."""
_HELD = 0.01
"""A box is kept if its last coefficients are within this share of the function's error. At a kink
the miss is a few times as large.
"""
_NEGLIGIBLE = 1e-9
"""An approximation error below this share of the function's largest value counts as zero."""
_REACH = {"x": (1e-4, 10.0), "Q2": (1e-2, 1e2), "W2": (1e-2, 1e4)}
"""The factors by which a table goes below and above the cells."""
_PROBES, _BOXES_OF_DRAWS, _MOST_COMPONENTS = 64, 150, 200
"""The draws that decide the boxes, the most boxes, and the most functions that span all draws to
`_LOST`. A kink that moves with the draws gets as many more as keep it well within `_HELD`."""

_SAME_NAME = (
    "abs acos acosh asin asinh atan atan2 atanh cbrt ceil cos cosh erf erfc exp exp2 expm1 floor "
    "lgamma log log1p logistic neg rsqrt sign sin sinh sqrt square stop_gradient tan tanh "
    "broadcast_in_dim clamp convert_element_type dot_general integer_pow reshape select_n slice "
    "squeeze transpose"
)


_OPERATIONS: dict[str, Callable[..., Array]] = {
    **{name: getattr(lax, name) for name in _SAME_NAME.split()},
    **{"add": jnp.add, "sub": jnp.subtract, "mul": jnp.multiply, "div": jnp.divide},
    **{"pow": jnp.power, "max": jnp.maximum, "min": jnp.minimum, "copy": jnp.asarray},
    **{"lt": jnp.less, "le": jnp.less_equal, "gt": jnp.greater, "ge": jnp.greater_equal},
    **{"eq": jnp.equal, "ne": jnp.not_equal, "take": jnp.take, "reduce_sum": jnp.sum},
    **{"and": jnp.logical_and, "or": jnp.logical_or, "not": jnp.logical_not},
    "concatenate": lambda *parts: jnp.concatenate(parts[:-1], parts[-1]),
    "stack": lambda *parts: jnp.stack(parts[:-1], parts[-1]),
}
"""The only operations that a stored list of steps may use."""


class Domain(NamedTuple):
    """Where a function of D positive variables is to be tabulated."""

    cells: np.ndarray
    """(B, D) the places at which the table is exact."""
    reach: np.ndarray
    """(2, D) the lowest and the highest value of each variable."""
    poles: np.ndarray
    """(D,) the coordinate of v is ln(v / (1 − v / pole)), which resolves x near 0 and near 1."""

    @classmethod
    def around(cls, cells: Mapping[str, np.ndarray]) -> "Domain":
        """Reach far past these values of x, Q2 or W2. If x stays below 1, its range ends there."""
        reach = {name: np.array([v.min(), v.max()]) * _REACH[name] for name, v in cells.items()}
        poles = dict.fromkeys(cells, np.inf)
        if "x" in cells and cells["x"].max() < 1:
            reach["x"][1], poles["x"] = 1.0, 1 + 1e-6
        places, ends = (np.column_stack([*each.values()]) for each in (cells, reach))
        return cls(places, ends, np.array([*poles.values()]))


class BoxTable(NamedTuple):
    """C functions in L boxes, in the coordinates of a `Domain`."""

    poles: np.ndarray
    boxes: np.ndarray
    """(L, 2, D) the lower and the upper corner."""
    values: np.ndarray
    """(L, nodes, C)"""
    cells: np.ndarray
    exact: np.ndarray
    """(B, C) the values at the cells."""

    def at(self, points: np.ndarray) -> np.ndarray:
        """Return (M, C) the functions at the points (M, D), with NaN wherever no box holds them."""
        places = _coordinates(points, self.poles)
        found = np.full((len(places), self.exact.shape[1]), np.nan)
        for box, values in zip(self.boxes, self.values, strict=True):
            if (inside := _within(box, places)).any():
                found[inside] = _weights(box, places[inside]) @ values
        rows = {key: row for row, key in enumerate(_keys(self.cells))}
        cell = np.array([rows.get(key, -1) for key in _keys(places)], int)
        found[cell >= 0] = self.exact[cell[cell >= 0]]
        return found

    def arrays(self, name: str) -> dict[str, np.ndarray]:
        """Return its arrays under this name, from which `read` restores it."""
        return {f"{name}.{field}": array for field, array in self._asdict().items()}

    @classmethod
    def read(cls, arrays: Mapping[str, np.ndarray], name: str) -> "BoxTable":
        return cls(*(arrays[f"{name}.{field}"] for field in cls._fields))


class DrawTable(NamedTuple):
    """A function for each of a posterior's S draws, as a combination of R tabulated functions."""

    components: BoxTable
    amounts: np.ndarray
    """(R, S) how much of each of the components each draw has."""
    marks: np.ndarray
    """(S,) a number made of each draw's parameters, by which a slice finds its own draws."""

    def at(self, points: np.ndarray, parameters: np.ndarray) -> np.ndarray | None:
        """Return (M, S') the draws that have these parameters (S', P), or None as `amounts_of`."""
        amounts = self.amounts_of(parameters)
        return None if amounts is None else self.components.at(points) @ amounts

    def amounts_of(self, parameters: np.ndarray) -> np.ndarray | None:
        """Return (R, S') for the draws with these parameters, or None if some were never drawn."""
        order, marks = np.argsort(self.marks), _marks(parameters)
        known = self.marks[order]
        draws = order[np.searchsorted((known[1:] + known[:-1]) / 2, marks)]
        found = np.allclose(self.marks[draws], marks, 0, 1e-12 * np.abs(known).max())
        return self.amounts[:, draws] if found else None

    def arrays(self, name: str) -> dict[str, np.ndarray]:
        own = {f"{name}.amounts": self.amounts, f"{name}.marks": self.marks}
        return self.components.arrays(name) | own

    @classmethod
    def read(cls, arrays: Mapping[str, np.ndarray], name: str) -> "DrawTable":
        return cls(BoxTable.read(arrays, name), arrays[f"{name}.amounts"], arrays[f"{name}.marks"])


def tabulate(
    columns: Columns, errors: Errors, domain: Domain, most_nodes: int = 60_000
) -> BoxTable:
    """Tabulate some functions, with at most about ``most_nodes`` values of each."""
    refiner = _Refiner(columns, errors, domain)
    held = [box for box in refiner.refined(most_nodes // len(refiner.nodes)) if box.held]
    return refiner.table([box.corners for box in held], [box.values for box in held], refiner.exact)


def tabulate_draws(
    function: Callable[[np.ndarray, np.ndarray], np.ndarray], parameters: np.ndarray, domain: Domain
) -> DrawTable:
    """Tabulate a function for each of the draws (S, P) of its parameters.

    ``function`` takes points (CHUNK, D) and s draws, and returns (CHUNK, s). A few draws decide the
    boxes. All are then evaluated there, and compressed into a few components.
    """
    count = len(parameters)

    def of_draws(chosen: np.ndarray) -> Columns:
        blocks = np.resize(chosen, (-(-len(chosen) // _PROBES), _PROBES))
        return lambda at: np.hstack([function(at, parameters[b]) for b in blocks])[:, : len(chosen)]

    def errors(values: np.ndarray) -> np.ndarray:
        return values.std(axis=1, keepdims=True)

    # The draws farthest out bend most, so they are among those that decide the boxes. In one
    # variable the boxes have few nodes, which leaves time for more draws.
    extremes = np.stack([parameters.argmin(axis=0), parameters.argmax(axis=0)], 1).ravel()
    others = _PROBES // 2 if domain.cells.shape[1] > 1 else 15 * _PROBES // 2
    probes = np.append(extremes[: _PROBES // 2], np.linspace(0, count - 1, others))
    boxes = _Refiner(of_draws(probes.astype(int)), errors, domain, True).refined(_BOXES_OF_DRAWS)
    refiner = _Refiner(of_draws(np.arange(count)), errors, domain, True)
    amounts, exact = _spanned(np.zeros((0, count)), refiner.exact, _LOST[True], np.zeros(1))
    kept, values = [], []
    wanted = [box.corners for box in sorted(boxes, key=lambda box: not box.near) if box.held]
    step = CHUNK // len(refiner.nodes)
    for first in range(0, len(wanted), step):
        for box in (box for box in refiner.boxes(wanted[first : first + step]) if box.held):
            allowed = np.maximum(0.1 * _HELD * errors(box.values)[:, 0], refiner.floor.max())
            amounts, shares = _spanned(amounts, box.values, _LOST[box.near], allowed)
            kept.append(box.corners)
            values.append(shares)
    exact, *values = (np.pad(v, ((0, 0), (0, len(amounts) - v.shape[1]))) for v in (exact, *values))
    return DrawTable(refiner.table(kept, values, exact), amounts, _marks(parameters))


def _spanned(
    basis: np.ndarray, rows: np.ndarray, share: float, allowed: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Extend the orthonormal basis (R, S) until it spans the rows (N, S), by pivoted Gram-Schmidt.

    Each row may lose this ``share`` of itself or, once the basis is large, the root mean square
    that is ``allowed`` (N,). Returns the basis, and the rows in it (N, R).
    """
    finite = np.nan_to_num(rows, posinf=0, neginf=0)
    fine = share * np.linalg.norm(finite, axis=1) + 1e-300
    coarse = np.maximum(fine, allowed * np.sqrt(rows.shape[1]))
    left = finite - finite @ basis.T @ basis
    while len(basis) < rows.shape[1]:
        excess = np.linalg.norm(left, axis=1) / (fine if len(basis) < _MOST_COMPONENTS else coarse)
        if excess.max() <= 1:
            break
        new = left[excess.argmax()]
        # Rounding has left a part along the basis, which matters beside so small a rest.
        new = new - basis @ new @ basis
        basis = np.vstack([basis, new / np.linalg.norm(new)])
        left -= np.outer(left @ basis[-1], basis[-1])
    basis = basis if len(basis) else np.eye(1, rows.shape[1])
    return basis, rows @ basis.T


class _Box(NamedTuple):
    """A box with the functions' values at its nodes, and the verdict on its polynomial."""

    corners: np.ndarray
    values: np.ndarray
    distance: float
    """How far its middle lies outside the region near the cells, in the coordinates."""
    held: bool
    """Whether the polynomial is good enough to be kept."""
    excess: float
    """The approximation error over its tolerance, or 0 if halving the box would not help."""
    axis: int
    """The axis along which it misses most, and would be halved."""

    @property
    def near(self) -> bool:
        return self.distance == 0

    @property
    def urgency(self) -> float:
        """Rank large boxes first, so that a step which no halving resolves cannot take all the
        effort.
        """
        badness = min(self.excess, 1e6) if self.held else 1e7
        size = np.prod(self.corners[1] - self.corners[0]) * (
            1e3 if self.near else np.exp(-self.distance)
        )
        return float((self.excess > 1) * badness * size)

    def halves(self) -> list[np.ndarray]:
        lower, upper = self.corners.copy(), self.corners.copy()
        lower[1, self.axis] = upper[0, self.axis] = self.corners[:, self.axis].mean()
        return [lower, upper]


@dataclass(frozen=True, eq=False)
class _Refiner:
    """The search for a table's boxes: it evaluates the functions in boxes, and judges each."""

    columns: Columns
    errors: Errors
    domain: Domain
    of_draws: bool = False
    """Whether the columns are draws, whose misses count by their root mean square."""

    @cached_property
    def cells(self) -> np.ndarray:
        return _coordinates(np.unique(self.domain.cells, axis=0), self.domain.poles)

    @cached_property
    def exact(self) -> np.ndarray:
        return in_chunks(self.columns, np.unique(self.domain.cells, axis=0))

    @cached_property
    def floor(self) -> np.ndarray:
        """(C,) the approximation error that counts as zero."""
        return _NEGLIGIBLE * np.abs(np.nan_to_num(self.exact, posinf=0, neginf=0)).max(axis=0)

    @cached_property
    def nodes(self) -> np.ndarray:
        """(nodes, D) from 0 to 1."""
        return (np.array([*itertools.product(_NODES, repeat=self.cells.shape[1])]) + 1) / 2

    @cached_property
    def _ranges(self) -> tuple[np.ndarray, np.ndarray]:
        """The corners (2, D) of the whole range, and of the region near the cells."""
        whole = _coordinates(self.domain.reach, self.domain.poles)
        whole[1] = np.maximum(whole[1], whole[0] + 1e-6)
        near = [self.cells.min(axis=0) - _MARGIN, self.cells.max(axis=0) + _MARGIN]
        return whole, np.clip(near, *whole)

    def refined(self, most: int) -> list[_Box]:
        """Halve the worst boxes in turn, until all meet the aim or there are ``most`` of them."""
        edges = [
            np.union1d(whole, np.linspace(near[0], near[1], 2 + int(np.ptp(near) / _WIDEST)))
            for whole, near in zip(*(each.T for each in self._ranges), strict=True)
        ]
        first = itertools.product(*map(itertools.pairwise, edges))
        boxes = self.boxes([np.transpose(each) for each in first])
        while len(boxes) < _OVERTIME * most:
            # Far from the data a function may do anything, which must not take all the time.
            spent = sum(not box.near for box in boxes) >= _FAR_NODES / len(self.nodes)
            late = len(boxes) >= most
            wanted = [
                box.urgency * (box.near and not box.held if late else box.near or not spent)
                for box in boxes
            ]
            boxes = [boxes[i] for i in np.argsort(np.negative(wanted), kind="stable")]
            if not (
                worst := boxes[: min(int(np.count_nonzero(wanted)), CHUNK // (2 * len(self.nodes)))]
            ):
                break
            boxes[: len(worst)] = self.boxes([half for box in worst for half in box.halves()])
        return boxes

    def boxes(self, corners: list[np.ndarray]) -> list[_Box]:
        grown = np.exp(np.vstack([low + self.nodes * (high - low) for low, high in corners]))
        points = np.clip(grown / (1 + grown / self.domain.poles), *self.domain.reach)
        values = np.split(in_chunks(self.columns, points), len(corners))
        with np.errstate(all="ignore"):
            return list(map(self._judged, corners, values))

    def _judged(self, corners: np.ndarray, values: np.ndarray) -> _Box:
        """Estimate a box's error from its last three coefficients, and from the cells inside it."""
        middle = corners.mean(axis=0)
        distance = float(np.abs(middle - np.clip(middle, *self._ranges[1])).sum())
        near = distance == 0
        widths, grid = corners[1] - corners[0], (_ORDER,) * corners.shape[1]
        axes, wide = range(len(grid)), widths > _NARROWEST[near]
        if not (finite := np.isfinite(values).all(axis=1)).all():
            changes = np.array([np.diff(finite.reshape(grid), axis=d).sum() for d in axes])
            axis = int(np.argmax(changes * widths))
            return _Box(corners, values, distance, False, 2.0 * (finite.any() and wide[axis]), axis)

        tails = (
            np.tensordot(_TO_COEFFICIENTS[-3:], values.reshape(*grid, -1), (1, d)) for d in axes
        )
        along = np.array([np.abs(each).reshape(-1, values.shape[1]).max(axis=0) for each in tails])
        miss, inside = along.max(axis=0), _within(corners, self.cells)
        # A peak between the nodes shows only at the cells.
        seen = np.abs(_weights(corners, self.cells[inside]) @ values - self.exact[inside])
        at_cells = np.nan_to_num(seen).max(axis=0, initial=0)
        aim = _AIM[near] * (np.abs(values).mean(axis=0) + 100 * self.floor) + 1e-300
        axis = int(np.argmax((along / aim).max(axis=1)))
        if (at_cells > 100 * np.maximum(miss, aim)).any():
            axis = int(np.argmax(widths))
        miss = np.maximum(miss, at_cells)
        allowed = np.maximum(_HELD * np.median(self.errors(values), axis=0), aim + self.floor)
        excess = float((miss / aim).max() * wide[axis])
        shares = (miss / allowed) ** 2
        held = bool((shares.mean() if self.of_draws else shares.max()) <= 1)
        return _Box(corners, values, distance, held, excess, axis)

    def table(
        self, boxes: list[np.ndarray], values: list[np.ndarray], exact: np.ndarray
    ) -> BoxTable:
        corners = np.reshape(boxes, (len(boxes), 2, self.cells.shape[1]))
        grids = np.reshape(values, (len(boxes), len(self.nodes), exact.shape[1]))
        return BoxTable(self.domain.poles, corners, grids, self.cells, exact)


def in_chunks(columns: Columns, points: np.ndarray) -> np.ndarray:
    """Evaluate the functions (M, C) at any number of points (M, D), `CHUNK` at a time."""
    chunks = np.resize(points, (-(-len(points) // CHUNK), CHUNK, points.shape[1]))
    with np.errstate(all="ignore"):
        return np.vstack([np.asarray(columns(chunk), float) for chunk in chunks])[: len(points)]


def _coordinates(points: np.ndarray, poles: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        return np.asarray(np.log(points / (1 - points / poles)))


def _within(corners: np.ndarray, places: np.ndarray) -> np.ndarray:
    return np.asarray(((places >= corners[0] - 1e-9) & (places <= corners[1] + 1e-9)).all(axis=1))


def _weights(corners: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Return (M, nodes) the weight of each node's value in the polynomial at these places."""
    scaled = 2 * (places - corners[0]) / (corners[1] - corners[0]) - 1
    along = chebyshev.chebvander(scaled.T, _ORDER - 1) @ _TO_COEFFICIENTS
    both = reduce(lambda first, second: first[:, :, None] * second[:, None], along)
    return np.reshape(both, (len(places), _ORDER ** len(along)))


def _keys(places: np.ndarray) -> list[tuple[float, ...]]:
    return list(map(tuple, places.round(11).tolist()))


def _marks(parameters: np.ndarray) -> np.ndarray:
    # The logarithm keeps a large parameter from hiding the others.
    return np.asarray(np.arcsinh(parameters) @ np.cos(np.arange(parameters.shape[1])))


def evaluate(expression: PyTree, *arguments: Array) -> Array:
    """Compute a stored list of steps in JAX, so that it can be differentiated and mapped.

    ``expression`` has the ``steps`` and the operand that is the ``result``. A step is ``[operation,
    operands, settings]``. An operand is the number of an earlier value, where the arguments come
    first, or ``{"constant": ..., "type": ...}``.
    """
    values = list(arguments)

    def value(operand: PyTree) -> Array:
        if isinstance(operand, Mapping):
            return jnp.asarray(operand["constant"], operand["type"])
        return values[operand]

    for name, operands, settings in expression["steps"]:
        if name not in _OPERATIONS:
            raise InputError(f"The stored form uses {name!r}, which is unknown. Upgrade bayes_sf.")
        values.append(_OPERATIONS[name](*map(value, operands), *map(_tuples, settings)))
    return value(expression["result"])


def _tuples(setting: object) -> object:
    return tuple(map(_tuples, setting)) if isinstance(setting, list) else setting
