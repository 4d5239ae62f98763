"""The result of `sample`: draws in the groups of ArviZ's schema, and the tables that describe them.

`from_draws` makes it. Integrals, predictions and figures reach its draws through
`Posterior.uncertain`, as they reach a fit's covariance.
"""

from functools import cached_property
from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd

from bayes_sf.messages import InputError
from bayes_sf.results import headline, parameters, printing
from bayes_sf.results.draws import Draws, along_draws, by_chain, ratio_columns
from bayes_sf.results.extraction import Extraction
from bayes_sf.results.printing import Section
from bayes_sf.results.result import Info
from bayes_sf.uncertain import ASSUMED, PARAMETERS, Measured, Part

if TYPE_CHECKING:
    import xarray as xr

NORMALS, AMPLITUDES, SCORE = "assumed", "_amplitudes", "_score"
"""For each draw and propagated source: its standard normal number, the shift that follows from
that, and the derivative of the log-likelihood, from which a prediction finds its response."""
# These tables are about the sampled cells, so a prediction drops them.
_OF_OWN_CELLS = ("sensitivity", "least_squares")


class Posterior(Extraction):
    """A sampled posterior. The coordinate ``cell`` of its draws is the row of the results."""

    kind = "sample"
    heading = "Posterior"
    figures = ("functions", "data")
    is_tree = True

    @property
    def label(self) -> str:
        return f"posterior ({self.info['options'].get('prior', 'normal')})"

    @property
    def how(self) -> str:
        return "a Bayesian fit"

    def draws(self) -> "xr.Dataset":
        return self.groups["posterior"]

    def sites(self) -> "xr.Dataset":
        """Return the draws, together with those that only the sampler and predictions need."""
        hidden = self.groups.get("unconstrained_posterior")
        return self.draws() if hidden is None else self.draws().merge(hidden, join="left")

    @cached_property
    def uncertain(self) -> Draws:
        sites = self.sites()
        cells = sites[self.quantities].reindex(cell=self.results.index.to_numpy(), copy=False)
        columns = {name: along_draws(cells[name].to_numpy()) for name in self.quantities}
        if AMPLITUDES in sites:
            columns[ASSUMED] = along_draws(sites[AMPLITUDES].to_numpy())
        if "parameters" in self.tables and "parameters" in sites:
            every = sites["parameters"].reindex(
                parameter=parameters.labels(self.tables["parameters"])
            )
            columns[PARAMETERS] = along_draws(every.to_numpy())
        sources: dict[Part, list[np.ndarray]] = {}
        for site, axis, prefix in (("shifts", "source", ""), (NORMALS, "assumption", "assumed ")):
            if site in sites and axis in sites[site].dims:
                names = (f"{prefix}{name}" for name in sites[axis].to_numpy())
                for name, shifts in zip(names, along_draws(sites[site].to_numpy()), strict=True):
                    part = self.info.get("source_parts", {}).get(name, name)
                    sources.setdefault(("source", part), []).append(shifts)
        return Draws(columns, {part: np.array(each) for part, each in sources.items()})

    def at_other_rows(
        self, tables: dict[str, pd.DataFrame], info: Info, uncertain: Measured
    ) -> Self:
        results, old = tables["results"], self.draws()
        solved = np.flatnonzero(results["status"] == "ok")
        new = by_cell(uncertain.take(solved), info["quantities"], old.sizes["chain"])
        groups = {name: group for name, group in self.groups.items() if name != "prior"}
        groups["posterior"] = old.drop_dims("cell").assign(new).assign_coords(cell=solved)
        groups["constant_data"] = places_of_cells(results.iloc[solved])
        arrays = {key: array for key, array in self.arrays.items() if key != "parameter_of_cell"}
        tables = {name: table for name, table in tables.items() if name not in _OF_OWN_CELLS}
        return self.of(tables, info, arrays, groups)

    def predicts(self) -> bool:
        """Tell whether its prior gives the functions between the cells."""
        # NumPyro loads only when it is needed.
        from bayes_sf.bayes import prediction

        return prediction.can_predict(self.arrays)

    def cannot_predict(self) -> InputError:
        from bayes_sf.bayes import prediction

        return prediction.refusal(self.arrays)

    def verdict(self) -> tuple[str, ...]:
        solved = printing.solved_cells(self.results, self.solved)
        return (*self.info["verdicts"], *headline.who_decides(self), solved, *headline.advice(self))

    def sections(self, detailed: bool = False) -> list[Section]:
        rows = self.results[self.solved]
        table = printing.centres(rows) | {name: self.printed(name) for name in self.measured}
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
        return prior in ("smooth", "positive-smooth", "power-law") or super().is_continuous(name)

    def restate_ratios(self) -> None:
        """Set each ratio's value and error from its interval. A saved table may hold the mean."""
        for name in self.ratios:
            self.tables["results"] = self.results.assign(**ratio_columns(name, self.interval(name)))

    def is_as_drawn(self) -> bool:
        """Tell whether the tables describe these draws. They do not if the user sliced the tree."""
        posterior, whole = self.groups.get("posterior"), ("chain", "draw", "cell")
        if posterior is None or any(
            name not in posterior or posterior[name].dims != whole for name in self.quantities
        ):
            raise InputError(
                f"The draws of {', '.join(self.quantities)} must keep the dimensions chain, draw "
                "and cell. Select with lists or slices, as in isel(chain=[0])."
            )
        if min(posterior.sizes["draw"] - 3, posterior.sizes["chain"], posterior.sizes["cell"]) < 1:
            raise InputError(
                "The slice leaves too few draws. Keep at least 4 in a chain, and a cell."
            )
        now = pd.DataFrame(self.uncertain.table(self.functions))
        stated = self.results[now.columns]
        return np.allclose(now.where(stated.notna()), stated, 1e-9, 0, equal_nan=True)


def by_cell(
    draws: Measured, names: list[str], chains: int
) -> dict[str, tuple[tuple[str, ...], np.ndarray]]:
    """Turn these columns into variables (chain, draw, cell) of ArviZ's schema."""
    return {n: (("chain", "draw", "cell"), by_chain(draws.columns[n], chains)) for n in names}


def places_of_cells(centres: pd.DataFrame) -> "xr.Dataset":
    """Make the group ``constant_data``, which holds the cells' centres.

    They are no coordinates of the posterior, since ArviZ 1.x cannot summarize a group that has
    such.
    """
    places = centres[[key for key in centres if key in (*printing.CELL_COLUMNS, "n")]]
    texts = {key: object for key in ("target",) if key in places}
    return places.rename_axis("cell").astype(texts).dropna(axis=1, how="all").to_xarray()
