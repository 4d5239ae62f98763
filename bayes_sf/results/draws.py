"""Quantities whose uncertainty is given by draws from a posterior.

`Draws` is the counterpart of `Linear`, which a fit has. A function of the quantities is applied to
each draw, so its uncertainty is propagated exactly, and not to first order.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Self

import jax
import numpy as np
import pandas as pd
from jax import Array

from bayes_sf.compiling import run_once
from bayes_sf.uncertain import (
    FOR_ALL_ROWS,
    QUANTILES,
    Function,
    Interval,
    Measured,
    Part,
    Values,
    budget_table,
    evaluated,
)

_BLOCK = 4_000_000
"""The most numbers that are worked on at once, since each step copies them."""


@dataclass(frozen=True, eq=False)
class Draws(Measured[np.ndarray]):
    """Named columns of n rows and D draws, each an array (n, D)."""

    sources: Mapping[Part, np.ndarray] = field(default_factory=dict)
    """(S, D) the shifts, each with a standard normal prior, that make up a part of the budget."""

    def map(self, function: Function, at: Mapping[str, np.ndarray] | None = None) -> Self:
        count = next(iter(self.columns.values())).shape[1]
        step = max(_BLOCK // sum(len(each) for each in self.columns.values()), 1)
        step, results = min(step, count), {}
        # The last block overlaps the one before, so that all have one shape.
        for first in (*range(0, count - step, step), count - step):
            block = {name: each.T[first : first + step] for name, each in self.columns.items()}
            for name, found in run_once(_of_each_draw, function, block, at).items():
                if name not in results:
                    results[name] = np.empty((count, *found.shape[1:]), found.dtype)
                results[name][first : first + step] = found
        return self.with_columns({**self.columns, **{n: r.T for n, r in results.items()}})

    def take(self, rows: np.ndarray) -> Self:
        """Select rows. If they are all rows in their order, nothing is copied."""
        sizes = {len(each) for name, each in self.columns.items() if name not in FOR_ALL_ROWS}
        whole = sizes == {len(rows)} and np.array_equal(rows, np.arange(len(rows)))
        return self if whole else super().take(rows)

    def concatenate(self, columns: Sequence[np.ndarray]) -> np.ndarray:
        return np.concatenate(columns)

    def value(self, name: str) -> np.ndarray:
        return self.columns[name].mean(axis=1)

    def error(self, name: str) -> np.ndarray:
        return self._by_rows(name, lambda rows: rows.std(axis=1, ddof=1))

    def interval(self, name: str) -> Interval:
        """Return the median and the central 68 % interval, which suit a ratio's heavy tails."""
        return Interval(
            *self._by_rows(name, lambda rows: np.quantile(rows, [0.5, *QUANTILES], axis=1))
        )

    def _by_rows(self, name: str, summary: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        blocks = np.array_split(self.columns[name], 1 + self.columns[name].size // _BLOCK)
        return np.concatenate([summary(block) for block in blocks], axis=-1)

    def ends(self, name: str) -> dict[str, np.ndarray]:
        """Return `ratio_columns`, whose value and error replace the mean and deviation."""
        return ratio_columns(name, self.interval(name))

    def covariance(self, names: Sequence[str]) -> np.ndarray:
        draws = np.stack([self.columns[name] for name in names], axis=1)
        return np.atleast_2d(np.cov(draws.reshape(-1, draws.shape[-1])))

    def budget(self, name: str) -> pd.DataFrame:
        """Split each row's variance among the sources and the points' own errors.

        A source's part is the square of its covariance with the quantity. The rest is the points'
        own.
        """
        deviations = self.columns[name] - self.value(name)[:, None]
        count, total = deviations.shape[1], self.error(name) ** 2
        parts = np.zeros((len(total), 1 + len(self.sources)))
        for i, shifts in enumerate(self.sources.values(), 1):
            moved = deviations @ shifts.T / (count - 1)
            # Monte Carlo noise alone gives each squared covariance this much, which adds up over
            # many sources.
            parts[:, i] = (moved**2).sum(axis=1) - total * shifts.var(axis=1).sum() / count
        parts[:, 0] = total - np.clip(parts.sum(axis=1), 0, total)
        return budget_table(np.maximum(parts, 0), [("file", "uncorrelated"), *self.sources])


@jax.jit
def _of_each_draw(function: Function, draws: Values, at: Values | None) -> dict[str, Array]:
    return jax.vmap(lambda values: evaluated(function, values, at))(draws)


def ratio_columns(name: str, interval: Interval) -> dict[str, np.ndarray]:
    """Make a ratio's columns: the median as its value, and half its interval as its error.

    Where the denominator can vanish the draws have no mean and no variance, and the estimates of
    those change with the seed.
    """
    median, low, high = interval
    columns = {"": median, "_err": (high - low) / 2, "_lo": low, "_hi": high, "_median": median}
    return {name + ending: numbers for ending, numbers in columns.items()}


def along_draws(array: np.ndarray) -> np.ndarray:
    """Turn ArviZ's (chain, draw, n) into a column (n, D)."""
    return array.reshape(array.shape[0] * array.shape[1], array.shape[2]).T


def by_chain(column: np.ndarray, chains: int) -> np.ndarray:
    """Turn a column (n, D) into ArviZ's (chain, draw, n)."""
    return column.T.reshape(chains, column.shape[1] // chains, len(column))


def response_to(column: np.ndarray, score: np.ndarray) -> np.ndarray:
    """Return (n, A) how the posterior mean of a column (n, D) moves with each of A sources a.

    Under any prior, d⟨θ⟩/da is the covariance of θ with the ``score``, d ln(likelihood)/da (A, D).
    """
    return (column - column.mean(axis=1, keepdims=True)) @ score.T / (score.shape[1] - 1)
