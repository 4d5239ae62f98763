"""A labelled result."""

import os
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Literal, TypeAlias, overload

import numpy as np
import pandas as pd

from bayes_sf import devices
from bayes_sf.physics.curves import given
from bayes_sf.report import files, folders, text
from bayes_sf.report.extras import Published
from bayes_sf.results import as_curves
from bayes_sf.results.as_curves import ResultCurves
from bayes_sf.results.extraction import Extraction
from bayes_sf.results.result import Info, Result
from bayes_sf.results.storage import netcdf

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from xarray import DataTree

AnyResult: TypeAlias = "OldResult | DataTree"


class OldResult:
    """What `fit`, `compare`, `calibrate` and `design` return. It also wraps a posterior's tree."""

    def __init__(self, source: "AnyResult | Result") -> None:
        self._record = record_of(source)

    def __repr__(self) -> str:
        """The verdict, and the ends of the main table."""
        return text.in_brief(self._record)

    def __str__(self) -> str:
        """Every row, as the command line prints it."""
        return text.with_remarks(self._record)

    def _repr_html_(self) -> str:
        from bayes_sf.report import page

        return page.in_notebook(self._record)

    @property
    def kind(self) -> str:
        """The command that made it."""
        return self._record.kind

    @property
    def info(self) -> Info:
        """Notes, warnings, options, seed, versions, input hashes, and a fit's chi2 and ndf."""
        return self._record.info

    @property
    def converged(self) -> bool:
        """False where the command line would exit with 1."""
        return self.info["converged"]

    def to_dataframe(self, table: str = "results") -> pd.DataFrame:
        """The results, or another table, such as ``points``, ``budget`` or ``parameters``."""
        return self._record.table(table)

    def to_datatree(self) -> "DataTree":
        """Everything, as the `xarray.DataTree` that `save` writes."""
        return netcdf.to_tree(self._record)

    @overload
    def covariance(self, *, labelled: Literal[False] = False) -> np.ndarray: ...
    @overload
    def covariance(self, *, labelled: Literal[True]) -> pd.DataFrame: ...
    def covariance(self, *, labelled: bool = False) -> np.ndarray | pd.DataFrame:
        """(B K, B K): index ``b K + k`` is function k of row b. NaN for unsolved cells.

        With ``labelled``, a DataFrame whose rows and columns are named by function and cell, the
        cell being the row of the results: ``covariance(labelled=True).loc["FL", "FL"]``.
        """
        matrix = self._record.covariance()
        if not labelled:
            return matrix
        if not isinstance(self._record, Extraction):
            return pd.DataFrame(matrix)
        functions = self.info["functions"]
        cell, k = np.divmod(np.arange(len(matrix)), len(functions))
        index = pd.MultiIndex.from_arrays(
            [np.array(functions)[k], cell], names=["function", "cell"]
        )
        return pd.DataFrame(matrix, index, index).sort_index(axis=0).sort_index(axis=1)

    def integrate(
        self,
        of: str | Sequence[str] | None = None,
        *,
        x: str | Sequence[float] | None = None,
        Q2: float | None = None,
        power: float | None = None,
        rule: str | None = None,
        extrapolate: bool | None = None,
    ) -> "OldResult":
        """The same as `bayes_sf.integrate` on this result."""
        given = {"of": of, "x": x, "Q2": Q2, "power": power, "rule": rule}
        return integral_of(self._record, given | {"extrapolate": extrapolate})

    def plot(
        self,
        *quantities: str,
        ax: "Axes | None" = None,
        published: "Published | OldResult | None" = None,
        separation: int | str | None = None,
    ) -> "Figure":
        """The main Matplotlib figure; for a fit, of these quantities or of the functions.

        ``published`` lays a table of published values, or a curve, over ours, with their pulls.
        ``separation`` draws one cell's points against the lever arm instead: give its row in the
        results, or a place such as ``"x=0.1,Q2=5"``.
        """
        from bayes_sf.report.figures import gallery

        return gallery.plot(
            [self._record], None, list(quantities), ax, _published(published), separation
        )

    def save(
        self, path: str | os.PathLike[str], *, published: "Published | OldResult | None" = None
    ) -> None:
        """Write all that ``--out`` writes to a folder, or one file.

        That is ``.nc``, ``.csv``, ``.json``, ``.tex`` or ``.html``, or the main figure as ``.png``,
        ``.pdf`` or ``.svg``.
        """
        files.save(self._record, path, _published(published))

    def to_hepdata(self, folder: str | os.PathLike[str]) -> None:
        """Write a HEPData submission, with the correlation matrix."""
        files.export_hepdata(self._record, folder)

    def to_lhapdf(self, folder: str | os.PathLike[str]) -> None:
        """Write a continuous result as an LHAPDF set with replica members, named as the folder."""
        folders.refuse_inputs(Path(folder).glob("*"), [], [self._record])
        for message in as_curves.export_lhapdf(self._record, folder).warnings:
            warnings.warn(text.printable(message), stacklevel=2)


def integral_of(record: Result, options: Mapping[str, object]) -> OldResult:
    from bayes_sf.commands.registry import INTEGRATE

    with devices.compilations_kept():
        integral = INTEGRATE.run([record], INTEGRATE.options(**options))
    warn_of_new(record, integral, 4)
    return OldResult(integral)


def warn_of_new(before: Result | None, after: Result, level: int) -> None:
    """A result does not repeat the warnings of the one that it was derived from."""
    for message in after.info["warnings"]:
        if before is None or message not in before.info["warnings"]:
            warnings.warn(text.printable(message), stacklevel=level)


def _published(item: "Published | OldResult | None") -> Published | None:
    return ResultCurves(item._record) if isinstance(item, OldResult) else item


def _as_curves(item: object) -> ResultCurves | None:
    return ResultCurves(item._record) if isinstance(item, OldResult) else None


given.OPENERS.append(_as_curves)


def record_of(source: "AnyResult | Result") -> Result:
    if isinstance(source, Result):
        return source
    return source._record if isinstance(source, OldResult) else netcdf.from_tree(source)


def load(path: str | os.PathLike[str]) -> AnyResult:
    """A saved result as it was returned: a `DataTree` for a posterior, otherwise a `Result`."""
    record = netcdf.read(path)
    return netcdf.to_tree(record) if record.is_tree else OldResult(record)


def plot(
    *results: AnyResult,
    labels: Sequence[str] | None = None,
    quantities: str | Sequence[str] = (),
    ax: "Axes | None" = None,
    published: "Published | OldResult | None" = None,
) -> "Figure":
    """One Matplotlib figure of these fits and posteriors, on top of each other.

    A result of `compare` followed by posteriors gives ArviZ's forest plot: the estimators'
    sampling distributions beside those posteriors. With ``ax``, one quantity is drawn there.
    With ``published``, a table of published values joins them; the pulls are the first result's.
    """
    from bayes_sf.report.figures import gallery

    names = [quantities] if isinstance(quantities, str) else list(quantities)
    return gallery.plot(list(map(record_of, results)), labels, names, ax, _published(published))
