"""The result of one estimator."""

import numpy as np
import pandas as pd

from bayes_sf.core.covariance import Covariance
from bayes_sf.errors import choose
from bayes_sf.results import intervals
from bayes_sf.results.display import budget, headline, rounding, sections
from bayes_sf.results.display.sections import Section, Table
from bayes_sf.results.extraction import Extraction, Interval

_EXTRAS = {"centring": "moved", "plug_in_err": "plug-in", "rough_err": "rough"}


class Fit(Extraction):
    """Its arrays hold the covariance in parts (``covariance_*``) and the ``budget``.

    From format 2 on they also hold, for quantities and integrals of them: ``slopes`` (B, Q, K),
    the ``responses`` (B, K, S) to each source, and the ``direct`` effects (B, Q, P) of the unfitted
    assumptions. The last P columns of ``covariance_factor`` belong to those assumptions.
    """

    kind = "fit"
    heading = "Fit"
    figures = ("functions", "data", "sources", "history")

    @property
    def label(self) -> str:
        return self.info["method"]

    @property
    def how(self) -> str:
        return f"the method {self.info['method']}"

    @property
    def covariance_parts(self) -> Covariance:
        stored = {name: self.arrays.get(f"covariance_{name}") for name in Covariance._fields}
        return Covariance(**stored)  # type: ignore[arg-type]  # NumPy's arrays stand for JAX's

    @property
    def slopes(self) -> np.ndarray:
        """(B, Q, K) the derivatives of the quantities with respect to the functions."""
        if "slopes" in self.arrays:
            return self.arrays["slopes"]
        return self._released_quantities().slopes(self.results[self.functions].to_numpy())

    def covariance(self) -> np.ndarray:
        """(B K, B K) of the functions, cell by cell; NaN for unsolved cells."""
        solved = np.repeat(self.solved.to_numpy(), len(self.functions))
        return np.where(solved & solved[:, None], self.covariance_parts.matrix(), np.nan)

    def cell_covariance(self, cell: int) -> np.ndarray:
        blocks, factor, dense = self.covariance_parts[:3]
        within = np.asarray(blocks[cell] + factor[cell] @ factor[cell].T)
        return within if dense is None else within + np.asarray(dense[cell, :, cell])

    def table_names(self) -> list[str]:
        return ["budget" if name == "parts" else name for name in self.tables]

    def table(self, name: str) -> pd.DataFrame:
        if choose(name, self.table_names(), "table") == "budget":
            return budget.long_table(self)
        return super().table(name)

    def verdict(self) -> tuple[str, ...]:
        info = self.info
        quality = f"χ²/ndf = {info['chi2']:.2f}/{info['ndf']}"
        if info["p_value"] is not None:
            quality += f", p = {info['p_value']:.3g}"
        elif info["ndf"]:
            quality += " (summed over cells; no p-value, as only a joint χ² fit has one)"
        else:
            quality += ": no cell has a point to spare, so χ² tests nothing"
        solved = sections.solved_cells(self.results, self.solved)
        return f"{quality}.", solved, *headline.advice(self)

    def sections(self, detailed: bool = False) -> list[Section]:
        """``detailed`` adds the largest parts of each result's own error budget."""
        title = f"{', '.join(self.functions)} by {self.label}, process {self.info['process']}"
        if not self.solved.any():
            return [Section(title)]
        correlated = bool((self.tables["parts"]["kind"] != "file").any())
        lines = () if correlated else ("All of the uncertainty is uncorrelated.",)
        main = Section(title, self._main_table(correlated), lines)
        each = [budget.cell_section(self)] if detailed else []
        return [*headline.sections(self), main, *budget.mean_section(self), *each]

    def _main_table(self, correlated: bool) -> Table:
        solved = self.solved.to_numpy()
        rows, (own, shared) = self.results[solved], budget.split(self)
        table = sections.centres(rows)
        # Of the many spin quantities, only those that papers quote have room for detail.
        in_detail = [name for name in ("g1", "g2") if name in self.measured] or self.functions
        for name in self.measured:
            q = self.quantities.index(name)
            table[name] = self.printed(name)
            if len(self.measured) > 4 and name not in in_detail:
                continue
            if correlated and name not in self.ratios:
                parts = map(rounding.split, rows[f"{name}_err"], own[solved, q], shared[solved, q])
                table[f"{name} (unc, cor)"] = list(parts)
            for suffix, label in _EXTRAS.items():
                if (column := f"{name}_{suffix}") in rows:
                    table[f"{name} {label}"] = [rounding.short(value, 2) for value in rows[column]]
        table["χ²"] = [f"{abs(value):.2f}" for value in rows["chi2"]]
        if (rows["status"] != "ok").any():
            table["status"] = rows["status"].tolist()
        return table

    def uncorrelated_share(self, name: str) -> np.ndarray:
        own, shared = (part[:, self.quantities.index(name)] for part in budget.split(self))
        with np.errstate(invalid="ignore"):
            return own / np.hypot(own, shared)

    def _ratio_interval(self, name: str) -> Interval:
        results = self.results
        if f"{name}_lo" not in results:
            values = results[self.functions].to_numpy()
            within = np.asarray(self.covariance_parts.within_cells())
            ends = intervals.ratio_intervals(self._released_quantities(), values, within)
            results = results.assign(**ends)
        return Interval(*(results[name + end].to_numpy() for end in ("", "_lo", "_hi")))
