"""A curve: a known function of x and Q², with its uncertainty and the range in which it holds.

Assumed functions, centring references, truths and prior means are all a `Curve`, whatever the user
gave; `given` makes them. A `Range` is a box in x, Q² and W². Data fill a slanted band, of which a
box says too little, so a `Region` describes where measured points lie.
"""

import dataclasses
import math
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from bayes_sf.array_checks import is_concrete
from bayes_sf.messages import SILENCE, InputError, Remarks
from bayes_sf.physics.kinematics import Column, Columns, namespace, stated_w2

Formula: TypeAlias = Callable[[Columns], Column]
"""A function from the columns x and, where points have them, Q2, target and charge to (n,) numbers.
"""
Faults: TypeAlias = dict[str, np.ndarray]
"""Each reason why a curve cannot serve, as a message, with (n,) the points that it concerns."""

# A point on an edge stays inside, whatever rounding a file or a logarithm has given it.
_ROUNDING = 1e-9

NEAR_IN_X, NEAR_IN_Q2 = 1.1, 1.5
"""The factors by which a place may lie past the points, as the centre of an outer bin does."""
_ANGLES = np.radians(np.arange(360))
_DIRECTIONS = np.stack([np.cos(_ANGLES), np.sin(_ANGLES)]).round(12)


class Range(NamedTuple):
    """The lowest and the highest value of each variable, with Q² and W² in GeV²."""

    x: tuple[float, float] = (0.0, math.inf)
    Q2: tuple[float, float] = (0.0, math.inf)
    W2: tuple[float, float] = (-math.inf, math.inf)

    def failed_cuts(self, at: Columns) -> dict[str, np.ndarray]:
        """Return each broken limit as a cut for ``--select``, with (n,) the points beyond it."""
        known = {key: np.asarray(at[key]) for key in ("x", "Q2") if key in at}
        if "Q2" in known:
            known["W2"] = stated_w2(at)
        cuts = {}
        for key, column in known.items():
            low, high = getattr(self, key)
            cuts[f"{key}>={low:.10g}"] = column < low - _ROUNDING * abs(low)
            cuts[f"{key}<={high:.10g}"] = column > high + _ROUNDING * abs(high)
        return {cut: failed for cut, failed in cuts.items() if failed.any()}

    def holds(self, at: Columns) -> np.ndarray:
        """Tell (n,) whether each point is inside."""
        return ~np.any([np.zeros(np.shape(at["x"]), bool), *self.failed_cuts(at).values()], axis=0)

    def complaint(self, words: str, at: Columns, treatment: str) -> str | None:
        """Word a message if points lie outside. ``treatment`` says what the curve does there."""
        if not (cuts := self.failed_cuts(at)):
            return None
        inside = self.holds(at)
        resonant = sum(failed.sum() for cut, failed in cuts.items() if cut.startswith("W2>"))
        among = f", {resonant} of them among the resonances at W² < {self.W2[0]:g} GeV²"
        return (
            f"{np.sum(~inside)} of {inside.size} points lie outside the range of {words}"
            f"{among if resonant else ''}. There it is {treatment}. To leave them out, give "
            + " ".join(f"--select '{cut}'" for cut in cuts)
            + "."
        )

    def require(self, words: str, at: Columns) -> None:
        """Refuse points outside. Traced ones cannot be checked."""
        if is_concrete(*at.values()) and (text := self.complaint(words, at, "not known")):
            raise InputError(text)

    def faults(self, words: str, at: Columns, treatment: str) -> Faults:
        """Return the `complaint` as a fault of the points outside."""
        text = self.complaint(words, at, treatment)
        return {text: ~self.holds(at)} if text else {}

    def overlap(self, other: "Range") -> "Range":
        pairs = zip(self, other, strict=True)
        return Range(*((max(a[0], b[0]), min(a[1], b[1])) for a, b in pairs))


@dataclass(frozen=True)
class SharedSource:
    """A source of several curves. Those with equal ``origin`` are one, and move together."""

    origin: Hashable
    shift: Formula

    def __call__(self, at: Columns) -> Column:
        return self.shift(at)


@dataclass(frozen=True, eq=False)
class Curve:
    """One function, whether it comes from a constant, a table, code or a published fit."""

    words: str
    """How notes name it."""
    values: Formula
    """Its values (n,) at some points, on NumPy or JAX arrays."""
    sources: tuple[Formula, ...] = ()
    """Independent shifts of one standard deviation, each fully correlated between the points."""
    fitted: bool = True
    """Whether data may move it along its sources. Otherwise they are only propagated."""
    valid: Range = dataclasses.field(default_factory=Range)
    remarks: Callable[[Columns], Remarks] = lambda at: SILENCE
    """The notes and warnings on its use at some points. It raises if that use is wrong."""
    faults: Callable[[Columns], Faults] = lambda at: {}
    """The points at which its errors do not cover its values, such as far outside its data."""
    extrapolation: Formula | None = None
    """The part of its error that comes from leaving its range. A stated error does not hold it."""

    def shifts(self, at: Columns) -> np.ndarray:
        """Evaluate the S sources as columns (n, S)."""
        columns = [each(at) for each in self.sources]
        xp = np if is_concrete(*columns) else namespace(*columns)
        return xp.column_stack([np.zeros((len(at["x"]), 0)), *columns])

    def replace(self, **fields: object) -> "Curve":
        return dataclasses.replace(self, **fields)  # type: ignore[arg-type]

    def saying(self, more: Callable[[Columns], Remarks]) -> "Curve":
        """Return a copy that also makes these remarks."""
        return self.replace(remarks=lambda at: self.remarks(at) + more(at))

    def failing(self, more: Callable[[Columns], Faults]) -> "Curve":
        """Return a copy that also has these faults."""
        return self.replace(faults=lambda at: self.faults(at) | more(at))

    def holds(self, at: Columns) -> np.ndarray:
        """Tell (n,) whether each point is within the curve's range and has no fault."""
        return np.asarray(~np.any([~self.valid.holds(at), *self.faults(at).values()], axis=0))

    def refusing_faults(self, cure: str = "") -> "Curve":
        """Return a copy whose `remarks` refuse any fault, with ``cure`` added to the message."""

        def remarks(at: Columns) -> Remarks:
            for text in self.faults(at):
                raise InputError(f"{text} {cure}".strip())
            return SILENCE

        return self.saying(remarks)

    def never_negative(self, name: str) -> "Curve":
        """Return a copy with a fault wherever it is negative, as ``name`` cannot be."""

        def faults(at: Columns) -> Faults:
            values = self.values(at)
            if not is_concrete(values) or not (wrong := np.asarray(values) < 0).any():
                return {}
            text = (
                f"{self.words} gives a negative {name} at {wrong.sum()} of {wrong.size} points, "
                f"the first at x = {at['x'][wrong.argmax()]:.4g}. Cut them with --select, or give "
                f"another {name}."
            )
            return {text: wrong}

        return self.failing(faults)

    def refusing_outside(self, valid: Range) -> "Curve":
        """Return a copy that refuses to be evaluated outside this range."""

        def values(at: Columns) -> Column:
            valid.require(self.words, at)
            return self.values(at)

        return self.replace(values=values, valid=self.valid.overlap(valid))


Curves: TypeAlias = Mapping[str, Curve]
"""Several curves, by the names of their functions."""


def widened(shift: Column, further: Column) -> Column:
    """Add a further error to a source's shift in quadrature, and keep the shift's sign."""
    xp = namespace(shift, further)
    return xp.copysign(xp.hypot(shift, further), shift)


def by_source(curves: Curves) -> dict[Hashable, dict[str, Formula]]:
    """Return, for each independent source, its shift of every function that it moves."""
    moved: dict[Hashable, dict[str, Formula]] = {}
    for name, curve in curves.items():
        for source in curve.sources:
            origin = source.origin if isinstance(source, SharedSource) else source
            moved.setdefault(origin, {})[name] = source
    return moved


def words_of(curves: Curves) -> str:
    """Name the curves in one phrase, and each only once."""
    parts = (part for curve in curves.values() for part in curve.words.split(" and "))
    return " and ".join(dict.fromkeys(parts))


def values_of(curves: Curves, at: Columns) -> Column:
    """Evaluate K curves as columns (n, K)."""
    columns = [curve.values(at) for curve in curves.values()]
    return namespace(*columns).stack(columns, axis=1)


def shifts_of(curves: Curves, at: Columns) -> np.ndarray:
    """Return (S, n, K) what each independent source adds to `values_of`."""
    sources = by_source(curves).values()
    shifts = np.zeros((len(sources), len(at["x"]), len(curves)))
    for shift, moved in zip(shifts, sources, strict=True):
        for name, source in moved.items():
            shift[:, list(curves).index(name)] = source(at)
    return shifts


def combined(formula: Callable[[Column, Column, Columns], Column], a: Curve, b: Curve) -> Curve:
    """Build the curve ``formula(a, b, at)``, such as FL from F2 and R, with the sources of both."""

    def source(moved: Mapping[str, Formula]) -> Formula:
        def shift(at: Columns) -> Column:
            first, second = a.values(at), b.values(at)
            da, db = (moved[key](at) if key in moved else 0.0 for key in "ab")
            return formula(first + da, second + db, at) - formula(first, second, at)

        return shift

    sources = by_source({"a": a, "b": b})
    return Curve(
        a.words if a.words == b.words else f"{a.words} and {b.words}",
        lambda at: formula(a.values(at), b.values(at), at),
        tuple(SharedSource(key, source(moved)) for key, moved in sources.items()),
        all(each.fitted for each in (a, b) if each.sources),
        a.valid.overlap(b.valid),
        lambda at: a.remarks(at) + b.remarks(at),
        lambda at: a.faults(at) | b.faults(at),
    )


def kinematics(words: str, at: Columns) -> tuple[Column, Column]:
    """Return x and Q² for the curve ``words``, and refuse points that have no Q²."""
    if "Q2" not in at:
        raise InputError(
            f"{words} depends on Q2, which the cells or the data lack. Add the column, or give "
            "--set Q2=VALUE."
        )
    return at["x"], at["Q2"]


@dataclass(frozen=True, eq=False)
class Region:
    """The convex hull of some points in ln x and ln Q².

    It is kept as its support function, which is how far the points reach in each of 360 directions.
    """

    reach: np.ndarray
    """(360,) the support function."""
    has_q2: bool

    @classmethod
    def of(cls, x: np.ndarray, q2: np.ndarray) -> "Region":
        """Build the hull of (n,) points. If some Q² is NaN, the region is their range of x."""
        has_q2 = not np.isnan(q2).any()
        logs = np.log([x, q2 if has_q2 else np.ones(len(x))]).T
        return cls(np.array([(logs @ d).max(initial=-np.inf) for d in _DIRECTIONS.T]), has_q2)

    def x_range(self, q2: np.ndarray, factor: float) -> tuple[np.ndarray, np.ndarray]:
        """Return (n,) the lowest and highest x within this factor of each Q², or NaN if none is.

        A Q² of NaN stands for any.
        """
        across, along = _DIRECTIONS
        log_q2 = np.log(q2 if self.has_q2 else np.full(len(q2), np.nan))[:, None]
        room = self.reach + np.abs(along) * np.log(factor) - along * log_q2
        room = np.where(np.isnan(log_q2), np.where(along == 0, self.reach, np.inf), room)
        low = (room[:, across < 0] / across[across < 0]).max(axis=1)
        high = (room[:, across > 0] / across[across > 0]).min(axis=1)
        exists = (room[:, across == 0] >= -1e-9).all(axis=1) & (low <= high + 1e-9)
        return np.exp(np.where(exists, low, np.nan)), np.exp(np.where(exists, high, np.nan))

    def spans(self, q2: np.ndarray) -> np.ndarray:
        """Tell (n,) whether there are points near each Q², at any x."""
        scales, index = np.unique(q2, return_inverse=True)
        return np.asarray(np.isfinite(self.x_range(scales, NEAR_IN_Q2)[0])[index])

    def holds(self, x: np.ndarray, q2: np.ndarray) -> np.ndarray:
        """Tell (n,) whether each place lies among the points, or near them."""
        scales, index = np.unique(q2, return_inverse=True)
        low, high = self.x_range(scales, NEAR_IN_Q2)
        return np.asarray((x >= low[index] / NEAR_IN_X) & (x <= high[index] * NEAR_IN_X))


def places(at: Columns) -> tuple[np.ndarray, np.ndarray]:
    """Return x and Q² as (n,) arrays, with NaN for Q² if the points have none."""
    x = np.asarray(at["x"], float)
    return x, np.broadcast_to(np.asarray(at.get("Q2", np.nan), float), x.shape)


def outside_faults(words: str, at: Columns, outside: np.ndarray) -> Faults:
    """Word the fault of the points that lie ``outside`` (n,) the data of the curve ``words``."""
    if not outside.any():
        return {}
    x, q2 = (each[outside.argmax()] for each in places(at))
    text = (
        f"{outside.sum()} of {len(outside)} points lie outside the data of {words}, the first at "
        f"x = {x:.4g}{'' if np.isnan(q2) else f', Q² = {q2:.4g} GeV²'}. Cut them with --select."
    )
    return {text: outside}
