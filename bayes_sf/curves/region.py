"""Where measured points lie: their convex hull in ln x and ln Q².

Data fill a slanted band, so their two ranges alone would say too little.
"""

from dataclasses import dataclass

import numpy as np

from bayes_sf.curves.curve import Faults
from bayes_sf.physics.kinematics import Columns

NEAR_IN_X, NEAR_IN_Q2 = 1.1, 1.5
"""The factors by which a place may lie past the points, as the centre of an outer bin does."""

_ANGLES = np.radians(np.arange(360))
_DIRECTIONS = np.stack([np.cos(_ANGLES), np.sin(_ANGLES)]).round(12)


@dataclass(frozen=True, eq=False)
class Region:
    """The hull is kept as its support function: how far the points reach in each direction."""

    reach: np.ndarray
    """(360,)"""
    has_q2: bool

    @classmethod
    def of(cls, x: np.ndarray, q2: np.ndarray) -> "Region":
        """From (n,) points. If some Q² is NaN, the region is their range of x."""
        has_q2 = not np.isnan(q2).any()
        logs = np.log([x, q2 if has_q2 else np.ones(len(x))]).T
        return cls(np.array([(logs @ d).max(initial=-np.inf) for d in _DIRECTIONS.T]), has_q2)

    def x_range(self, q2: np.ndarray, factor: float) -> tuple[np.ndarray, np.ndarray]:
        """(n,) the lowest and highest x within this factor of each Q², or NaN if there is none.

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
        """(n,) whether there are points near each Q², at any x."""
        scales, index = np.unique(q2, return_inverse=True)
        return np.asarray(np.isfinite(self.x_range(scales, NEAR_IN_Q2)[0])[index])

    def holds(self, x: np.ndarray, q2: np.ndarray) -> np.ndarray:
        """(n,) whether each place lies among the points, or near them."""
        scales, index = np.unique(q2, return_inverse=True)
        low, high = self.x_range(scales, NEAR_IN_Q2)
        return np.asarray((x >= low[index] / NEAR_IN_X) & (x <= high[index] * NEAR_IN_X))


def places(at: Columns) -> tuple[np.ndarray, np.ndarray]:
    """(n,) x and Q², which is NaN if the points have none."""
    x = np.asarray(at["x"], float)
    return x, np.broadcast_to(np.asarray(at.get("Q2", np.nan), float), x.shape)


def outside_faults(words: str, at: Columns, outside: np.ndarray) -> Faults:
    """For the curve ``words``, whose data (n,) these points lie outside."""
    if not outside.any():
        return {}
    x, q2 = (each[outside.argmax()] for each in places(at))
    text = (
        f"{outside.sum()} of {len(outside)} points lie outside the data of {words}, the first at "
        f"x = {x:.4g}{'' if np.isnan(q2) else f', Q² = {q2:.4g} GeV²'}. Cut them with --select."
    )
    return {text: outside}
