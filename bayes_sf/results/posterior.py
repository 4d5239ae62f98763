"""The result of sampling: draws in ArviZ's schema, and the table that describes them."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd

from bayes_sf.errors import InputError
from bayes_sf.results.display import headline, sections
from bayes_sf.results.display.sections import Section
from bayes_sf.results.extraction import Extraction, Interval
from bayes_sf.results.intervals import QUANTILES

if TYPE_CHECKING:
    import xarray as xr


class Posterior(Extraction):
    """The coordinate ``cell`` of its draws is the row of the results."""

    kind = "sample"
    heading = "Posterior"
    figures = ("functions", "data", "sources", "diagnostics")
    is_tree = True

    @property
    def label(self) -> str:
        return f"posterior ({self.info['options'].get('prior', 'normal')})"

    @property
    def how(self) -> str:
        return "a Bayesian fit"

    def draws(self) -> "xr.Dataset":
        return self.groups["posterior"]

    def covariance(self) -> np.ndarray:
        """(B K, B K) of the functions, cell by cell; NaN for unsolved cells."""
        solved = np.repeat(self.solved.to_numpy(), len(self.functions))
        draws = np.stack([self.groups["posterior"][name] for name in self.functions], axis=-1)
        matrix = np.full((len(solved), len(solved)), np.nan)
        matrix[np.ix_(solved, solved)] = np.cov(draws.reshape(-1, solved.sum()), rowvar=False)
        return matrix

    def cell_covariance(self, cell: int) -> np.ndarray:
        draws = self.groups["posterior"].sel(cell=cell)
        return np.atleast_2d(np.cov([draws[name].to_numpy().ravel() for name in self.functions]))

    def verdict(self) -> tuple[str, ...]:
        solved = sections.solved_cells(self.results, self.solved)
        return (*self.info["verdicts"], solved, *headline.advice(self))

    def sections(self, detailed: bool = False) -> list[Section]:
        rows = self.results[self.solved]
        table = sections.centres(rows) | {name: self.printed(name) for name in self.measured}
        if f"{self.functions[0]}_rhat" in rows:
            worst_rhat = rows[[f"{name}_rhat" for name in self.functions]].max(axis=1)
            fewest = rows[[f"{name}_ess" for name in self.functions]].min(axis=1)
            table["R-hat"] = [f"{value:.3f}" for value in worst_rhat]
            table["ESS"] = [f"{value:.0f}" for value in fewest]
        title = f"Posterior of {', '.join(self.functions)}: mean ± standard deviation"
        if self.ratios:
            title += f"; median and 68 % interval of {', '.join(self.ratios)}"
        return [*headline.sections(self), Section(title, table)]

    def is_continuous(self, name: str) -> bool:
        prior = str(self.info["options"].get("prior")).lower()
        return prior in ("smooth", "power-law") or super().is_continuous(name)

    def _ratio_interval(self, name: str) -> Interval:
        ends = quantile_columns(self.groups["posterior"], [name]).reindex(self.results.index)
        return Interval(*(ends[f"{name}_{end}"].to_numpy() for end in ("median", "lo", "hi")))

    def restored(self) -> Self:
        """If the user has sliced the tree, tables and verdicts follow the draws that are left."""
        posterior = self.groups.get("posterior")
        whole = ("chain", "draw", "cell")
        if posterior is None or any(
            name not in posterior or posterior[name].dims != whole for name in self.quantities
        ):
            raise InputError(
                f"The draws of {', '.join(self.quantities)} must keep the dimensions chain, draw "
                "and cell. Select with lists or slices, as in isel(chain=[0])."
            )
        posterior = posterior.sortby("cell")
        now, stored = moment_columns(posterior, self.functions), self.results[self.solved]
        if now.index.equals(stored.index) and np.allclose(now, stored[now.columns], 1e-9, 0):
            return self
        from bayes_sf.results.slices import restate

        return restate(dataclasses.replace(self, groups=self.groups | {"posterior": posterior}))


def moment_columns(posterior: "xr.Dataset", names: Sequence[str]) -> pd.DataFrame:
    """The mean and standard deviation of each quantity, for the cells that have draws."""
    columns: dict[str, np.ndarray] = {}
    for name in names:
        draws = posterior[name].to_numpy()
        columns |= {name: draws.mean(axis=(0, 1)), f"{name}_err": draws.std((0, 1), ddof=1)}
    return pd.DataFrame(columns, posterior["cell"].to_numpy())


def quantile_columns(posterior: "xr.Dataset", ratios: Sequence[str]) -> pd.DataFrame:
    """A ratio has heavy tails, so its mean and deviation say little. These say more."""
    columns: dict[str, np.ndarray] = {}
    for name in ratios:
        low, high, median = np.quantile(posterior[name].to_numpy(), [*QUANTILES, 0.5], axis=(0, 1))
        columns |= {f"{name}_lo": low, f"{name}_hi": high, f"{name}_median": median}
    return pd.DataFrame(columns, posterior["cell"].to_numpy())
