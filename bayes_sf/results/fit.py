"""The result of one estimator."""

from collections.abc import Mapping
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from bayes_sf.errors import choose
from bayes_sf.results import weights
from bayes_sf.results.display import budget, headline, rounding, sections
from bayes_sf.results.display.sections import Section, Table
from bayes_sf.results.extraction import Extraction
from bayes_sf.results.info import Info
from bayes_sf.results.storage import linear as stored_linear
from bayes_sf.uncertain.base import FOR_ALL_ROWS, Measured, Part
from bayes_sf.uncertain.linear import Linear

_EXTRAS = {"centring": "moved", "plug_in_err": "plug-in", "rough_err": "rough"}


class Fit(Extraction):
    """Its arrays hold its `Linear`, and the ``budget`` (B, Q, parts) of its quantities."""

    kind = "fit"
    heading = "Fit"
    figures = ("functions", "data", "sources", "history", "weights")

    @property
    def label(self) -> str:
        return self.info["method"]

    @property
    def how(self) -> str:
        return f"the method {self.info['method']}"

    @classmethod
    def of(
        cls,
        tables: dict[str, pd.DataFrame],
        info: Info,
        linear: Linear,
        arrays: Mapping[str, np.ndarray],
    ) -> Self:
        budgets = np.stack([linear.budget(name).to_numpy() for name in info["quantities"]], axis=1)
        info["columns"], stored = stored_linear.store(
            linear.only([*info["quantities"], *FOR_ALL_ROWS])
        )
        parts = pd.DataFrame(linear.noise.parts, columns=["kind", "name"])
        return cls(tables | {"parts": parts}, info, {**arrays, **stored, "budget": budgets})

    def at_other_rows(
        self, tables: dict[str, pd.DataFrame], info: Info, uncertain: Measured
    ) -> Self:
        assert isinstance(uncertain, Linear)
        kept = {key: array for key, array in self.arrays.items() if key.startswith("curve_")}
        return self.of(tables, info, uncertain, kept)

    @property
    def parts(self) -> list[Part]:
        return list(zip(self.tables["parts"]["kind"], self.tables["parts"]["name"], strict=True))

    @cached_property
    def uncertain(self) -> Linear:
        return stored_linear.restore(self.info["columns"], self.arrays, self.parts)

    def table_names(self) -> list[str]:
        """Those of χ² have the table ``weights`` only on request: it is long, and no choice."""
        names = ["budget" if name == "parts" else name for name in self.tables]
        chosen = "weights_rows" in self.arrays and self.info["method"] != "chi2"
        return names + ["history"] * ("history" in self.arrays) + ["weights"] * chosen

    def table(self, name: str) -> pd.DataFrame:
        made = {
            "budget": budget.long_table,
            "history": weights.history_table,
            "weights": weights.weights_table,
        }
        name = choose(name, dict.fromkeys([*self.table_names(), "weights"]), "table")
        return made[name](self) if name in made else super().table(name)

    def verdict(self) -> tuple[str, ...]:
        info = self.info
        quality = f"χ²/ndf = {info['chi2']:.2f}/{info['ndf']}"
        if info["p_value"] is not None:
            quality += f", p = {info['p_value']:.3g}"
        elif "errors_from" in info:
            quality += " (no p-value for a method of your own)"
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
