"""The result of `fit`, and that of evaluating a curve such as R1998 at some points.

`from_estimate` makes a `Fit`. This module says what one holds, how it is printed, and how it makes
the tables that are too long to keep: ``budget``, ``weights`` and ``history``.
"""

from collections.abc import Mapping
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from bayes_sf.messages import InputError, choose
from bayes_sf.results import headline, printing
from bayes_sf.results.extraction import Extraction
from bayes_sf.results.linear import Linear
from bayes_sf.results.printing import Section, Table
from bayes_sf.results.result import Info
from bayes_sf.uncertain import FOR_ALL_ROWS, Measured, Part

_EXTRAS = {"centring": "moved", "plug_in_err": "plug-in", "rough_err": "rough"}
"""The further columns that a quantity may have, with their headings on the screen."""


def weights_table(fit: Extraction) -> pd.DataFrame:
    """Return each point's weight in each function: θ = Σ weight × (value − offset).

    ``point`` is a row of the table ``points``. A point of another cell is listed only if it has a
    weight.
    """
    if "weights_rows" not in fit.arrays:
        raise InputError(
            "This result does not keep its weights: it is a prediction, or too large, or was saved "
            "by an earlier version. For a fit, take the projector of sf.estimators."
        )
    own, rows = fit.arrays["weights"], fit.arrays["weights_rows"]
    home = fit.tables["points"]["cell"].to_numpy()
    point, k = np.divmod(np.arange(own.size), own.shape[1])
    table = pd.DataFrame({"cell": home[point], "k": k, "point": point, "weight": own.ravel()})
    if len(rows):
        across = fit.arrays["weights_gain"] @ fit.arrays["weights_probe"].T
        cell, k, row = np.nonzero(across)
        more = {"cell": cell, "k": k, "point": rows[row], "weight": across[cell, k, row]}
        table = pd.concat([table, pd.DataFrame(more)])
    table = table[fit.solved.to_numpy()[table["cell"]]]
    table = table.groupby(["cell", "k", "point"], as_index=False).sum()
    names = np.array(fit.info["derivation"]["functions"], object)
    return table.assign(function=names[table["k"]])[["point", "cell", "function", "weight"]]


def history_table(fit: Extraction) -> pd.DataFrame:
    """Return the loss of each solved cell, from the start to the last step that changed it."""
    losses = fit.arrays["history"]
    moving = (losses != losses[:, -1:])[:, ::-1].cumsum(axis=1)[:, ::-1] > 0
    kept = np.hstack([np.ones((len(losses), 1), bool), moving[:, :-1]])
    cell, step = np.nonzero(kept & fit.solved.to_numpy()[: len(losses), None])
    return pd.DataFrame({"cell": cell, "step": step, "loss": losses[cell, step]})


class Fit(Extraction):
    """Functions in cells from one estimator, whose errors are propagated linearly.

    Its array ``budget`` (B, Q, parts) splits the variance of each quantity by the table ``parts``.
    """

    kind = "fit"
    heading = "Fit"
    figures = ("functions", "data")

    @property
    def label(self) -> str:
        return self.info["method"]

    @property
    def how(self) -> str:
        return f"the method {self.info['method']}"

    @classmethod
    def from_linear(
        cls,
        tables: dict[str, pd.DataFrame],
        info: Info,
        linear: Linear,
        arrays: Mapping[str, np.ndarray],
    ) -> Self:
        """Make a fit from its tables, and the `Linear` that holds its quantities."""
        budgets = np.stack([linear.budget(name).to_numpy() for name in info["quantities"]], axis=1)
        parts = pd.DataFrame(linear.noise.parts, columns=["kind", "name"])
        fit = cls.of(tables | {"parts": parts}, info, {**arrays, "budget": budgets})
        fit.keep(linear.only([*info["quantities"], *FOR_ALL_ROWS]))
        return fit

    def keep(self, linear: Linear) -> None:
        """Take this as the fit's `uncertain`."""
        self.info["columns"] = {name: len(each.value) for name, each in linear.columns.items()}
        self.uncertain = linear

    def at_other_rows(
        self, tables: dict[str, pd.DataFrame], info: Info, uncertain: Measured
    ) -> Self:
        assert isinstance(uncertain, Linear)
        kept = {key: array for key, array in self.arrays.items() if key.startswith("curve_")}
        return self.from_linear(tables, info, uncertain, kept)

    @property
    def parts(self) -> list[Part]:
        return list(zip(self.tables["parts"]["kind"], self.tables["parts"]["name"], strict=True))

    @cached_property
    def uncertain(self) -> Linear:
        """A fresh fit has its `Linear` from `keep`. A loaded one rebuilds it on first use."""
        return Linear.from_arrays(self.arrays, self.info["columns"], self.parts)

    def table_names(self) -> list[str]:
        """List the tables. A χ² fit gives its long table ``weights`` only when asked by name."""
        names = ["budget" if name == "parts" else name for name in self.tables]
        chosen = "weights_rows" in self.arrays and self.info["method"] != "chi2"
        return names + ["history"] * ("history" in self.arrays) + ["weights"] * chosen

    def to_dataframe(self, table: str = "results") -> pd.DataFrame:
        made = {"budget": headline.long_table, "history": history_table, "weights": weights_table}
        name = choose(table, dict.fromkeys([*self.table_names(), "weights"]), "table")
        return made[name](self) if name in made else super().to_dataframe(name)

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
        solved = printing.solved_cells(self.results, self.solved)
        return f"{quality}.", solved, *headline.advice(self)

    def sections(self, detailed: bool = False) -> list[Section]:
        """Return the printed tables. ``detailed`` adds the largest parts of each error budget."""
        title = f"{', '.join(self.functions)} by {self.label}, process {self.info['process']}"
        if not self.solved.any():
            return [Section(title)]
        correlated = bool((self.tables["parts"]["kind"] != "file").any())
        lines = () if correlated else ("All of the uncertainty is uncorrelated.",)
        main = Section(title, self._main_table(correlated), lines)
        each = [headline.cell_section(self)] if detailed else []
        return [*headline.sections(self), main, *headline.mean_section(self), *each]

    def _main_table(self, correlated: bool) -> Table:
        solved = self.solved.to_numpy()
        rows, (own, shared) = self.results[solved], headline.split(self)
        table = printing.centres(rows)
        # Of the many spin quantities, only those that papers quote have room for detail.
        in_detail = [name for name in ("g1", "g2") if name in self.measured] or self.functions
        for name in self.measured:
            q = self.quantities.index(name)
            table[name] = self.printed(name)
            if len(self.measured) > 4 and name not in in_detail:
                continue
            if correlated and name not in self.ratios:
                parts = map(printing.split, rows[f"{name}_err"], own[solved, q], shared[solved, q])
                table[f"{name} (unc, cor)"] = list(parts)
            for suffix, label in _EXTRAS.items():
                if (column := f"{name}_{suffix}") in rows:
                    table[f"{name} {label}"] = [printing.short(value, 2) for value in rows[column]]
        table["χ²"] = [f"{abs(value):.2f}" for value in rows["chi2"]]
        if (rows["status"] != "ok").any():
            table["status"] = rows["status"].tolist()
        return table

    def uncorrelated_share(self, name: str) -> np.ndarray:
        own, shared = (part[:, self.quantities.index(name)] for part in headline.split(self))
        with np.errstate(invalid="ignore"):
            return own / np.hypot(own, shared)


class CurveValues(Fit):
    """A curve at some points. It has no data, and its ``method`` names the curve."""

    kind = "predict"
    heading = "Curve"
    figures = ("functions",)  # type: ignore[assignment]

    @property
    def how(self) -> str:
        return f"evaluating {self.label}"

    def verdict(self) -> tuple[str, ...]:
        return (f"{self.label} at {self.solved.sum()} points.",)

    def sections(self, detailed: bool = False) -> list[Section]:
        table = printing.centres(self.results[self.solved].drop(columns="n"))
        table |= {name: self.printed(name) for name in self.quantities}
        return [Section(f"{', '.join(self.quantities)} of {self.label}", table)]

    def is_continuous(self, name: str) -> bool:
        return True

    def uncorrelated_share(self, name: str) -> np.ndarray:
        return np.full(len(self.results), np.nan)

    def cannot_predict(self) -> InputError:
        return InputError(f"This holds some values of {self.label}. Predict from that curve.")
