"""Values between the nodes of a grid in x and Q², by LHAPDF's rules.

Its usual rule, ``logcubic``, is a cubic Hermite polynomial in ln x and then in ln Q². The slope at
a node is the plain mean of the two chords that meet there, or the one chord at an edge. So a value
depends on the 4 × 4 nodes around it alone. NumPy and JAX arrays both work.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bayes_sf.physics.kinematics import Column
from bayes_sf.physics.world_fits import namespace

RULES = ("logcubic", "log", "cubic", "linear")
"""The values of a set's ``Interpolator``. ``log`` is linear in the logarithms."""


class Nodes(NamedTuple):
    """One block of a grid, for one range of Q²."""

    x: np.ndarray
    q2: np.ndarray
    values: np.ndarray
    """(x, Q², columns)"""


class Grid:
    """Blocks in rising Q². No polynomial crosses from one to the next, where a value may jump."""

    def __init__(
        self, blocks: Sequence[Nodes], rule: str = "logcubic", floor: float | None = None
    ) -> None:
        """No value is given below ``floor``."""
        self.x_range = max(float(b.x[0]) for b in blocks), min(float(b.x[-1]) for b in blocks)
        self.q2_range = float(blocks[0].q2[0]), float(blocks[-1].q2[-1])
        self._logarithmic, self._floor = rule.startswith("log"), floor
        self._starts = [float(block.q2[0]) for block in blocks]
        self._blocks = []
        for x, q2, values in blocks:
            u, t = (np.log(x), np.log(q2)) if self._logarithmic else (x, q2)
            # With only two nodes in Q², LHAPDF is linear in x too.
            cubic = rule.endswith("cubic") and len(q2) > 2
            along_x = _polynomials(u, values, cubic)
            along_both = _polynomials(t, np.moveaxis(along_x, 2, 0), cubic)
            self._blocks.append((u, t, along_both.transpose(2, 0, 3, 1, 4).copy()))

    def at(self, x: Column, q2: Column) -> Column:
        """(..., columns), constant beyond the edges."""
        xp = namespace(x, q2)
        u, t = (xp.log(x), xp.log(q2)) if self._logarithmic else (x, q2)
        values = _evaluate(*self._blocks[0], u, t)
        for start, block in zip(self._starts[1:], self._blocks[1:], strict=True):
            values = xp.where((q2 >= start)[..., None], _evaluate(*block, u, t), values)
        return values if self._floor is None else xp.maximum(values, self._floor)


def _polynomials(knots: np.ndarray, values: np.ndarray, cubic: bool) -> np.ndarray:
    """(powers, intervals, ...) from (knots, ...), in the distance from each interval's start."""
    width = np.diff(knots).reshape(-1, *[1] * (values.ndim - 1))
    chords = np.diff(values, axis=0) / width
    if not cubic:
        return np.stack([chords, values[:-1]])
    slopes = np.concatenate([chords[:1], (chords[1:] + chords[:-1]) / 2, chords[-1:]])
    left, right = slopes[:-1] - chords, slopes[1:] - chords
    third, second = (left + right) / width**2, -(2 * left + right) / width
    return np.stack([third, second, slopes[:-1], values[:-1]])


def _evaluate(
    u_knots: np.ndarray, t_knots: np.ndarray, polynomials: np.ndarray, u: Column, t: Column
) -> Column:
    """``polynomials`` is (powers of u, powers of t, u intervals, t intervals, columns)."""
    xp = namespace(u, t)
    (i, du), (j, dt) = _interval(u_knots, u), _interval(t_knots, t)
    total = xp.zeros(())
    for highest, *lower in xp.asarray(polynomials):
        in_t = highest[i, j]
        for coefficient in lower:
            in_t = in_t * dt + coefficient[i, j]
        total = total * du + in_t
    return total


def _interval(knots: np.ndarray, value: Column) -> tuple[Column, Column]:
    """The interval that holds each value, and (..., 1) the distance from its start."""
    xp = namespace(value)
    inside = xp.where(value < knots[0], knots[0], xp.where(value > knots[-1], knots[-1], value))
    index = xp.searchsorted(knots[1:-1], inside, side="right")
    return index, (inside - xp.asarray(knots)[index])[..., None]
