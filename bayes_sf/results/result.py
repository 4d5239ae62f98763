"""The result of any command: named tables, arrays and draws, with the facts of how they were made.

A `Result` is the content of one `xarray.DataTree`, which `storage` writes and reads. Each kind of
result is a subclass that knows its verdict and its printed tables. The methods that print, draw or
export call into `bayes_sf.report`, which loads only when one of them is used.
"""

import os
import warnings
from collections.abc import Sequence
from typing import (
    TYPE_CHECKING,
    ClassVar,
    Literal,
    NotRequired,
    Self,
    TypeAlias,
    TypedDict,
    overload,
)

import numpy as np
import pandas as pd

from bayes_sf.messages import InputError, Remarks, choose, printable
from bayes_sf.results.printing import Section

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from bayes_sf.report.extras import Published


Plain: TypeAlias = "str | int | float | bool | list[Plain] | dict[str, Plain] | None"


class InputInfo(TypedDict):
    """One input file: its checksum, the use of each column, and the rows that were skipped."""

    name: str
    format: str
    sha256: str
    columns: list[list[str]]
    skipped: list[str]


class FormInfo(TypedDict):
    """A form, for one target and charge."""

    quantity: str
    family: dict[str, str | float]
    variables: list[str]
    rows: list[int]
    """Those of its parameters in the table ``parameters``."""
    axes: list[str]
    """The variables of its table, which is among the arrays unless there is an ``obstacle``."""
    obstacle: str
    steps: NotRequired[str]
    """In formats 2 and 3, in place of a table: the JSON that `tabulation.evaluate` computes."""


class CurveInfo(TypedDict):
    """An assumed function, whose table for each target is among the arrays."""

    words: str
    targets: list[str]
    x: list[float]
    Q2: list[float]
    """The ends of the table."""
    places: list[int]
    """Those of its sources among the propagated ones."""
    valid: list[list[float]]
    """The ranges of x, Q² and W² in which it holds."""
    end: NotRequired[float]
    """In format 3, in place of a table, one grid that is even in ln(x / (end − x)) and in ln Q²."""


class DerivationInfo(TypedDict):
    """How the quantities follow from the extracted ``functions``."""

    functions: list[str]
    assumed: list[str]
    sources: list[str]
    """The propagated ones."""
    curves: dict[str, CurveInfo]
    """Those of the ``assumed`` that were kept."""


class Info(TypedDict, total=False):
    """Each kind of result has the keys that apply to it."""

    notes: list[str]
    warnings: list[str]
    converged: bool
    options: dict[str, Plain]
    seed: int
    versions: dict[str, str]
    inputs: list[InputInfo]
    derived_from: str
    """The saved result that an integral or a prediction was made from."""
    process: str
    target: str | None
    tied: bool
    """Whether points of n, d/p and their like constrained the functions of p and d."""
    functions: list[str]
    quantities: list[str]
    """The functions, then what is derived from them."""
    ratios: list[str]
    """The quantities that have an interval, in the columns ``_lo`` and ``_hi``."""
    points: int
    factors: list[str]
    """The correction factors in the values. The table ``points`` has each as ``factor_NAME``."""
    source_names: list[str]
    unfitted: list[str]
    """The assumptions whose uncertainty is propagated and never fitted."""
    source_parts: dict[str, str]
    """The part of a budget that a source belongs to, where that has another name."""
    derivation: DerivationInfo
    forms: list[FormInfo]
    """The user's forms, as tables: a saved result holds no code."""

    # A fit
    method: str
    errors_from: str
    """Of a user's method, as `Estimate.errors_from`."""
    chi2: float
    ndf: int
    p_value: float | None
    columns: dict[str, int]
    """The name and length of each column of its `Linear`."""
    budgeted: bool
    """In a fit of an earlier format: whether it kept the responses to its sources."""

    # A posterior
    prior: str
    likelihood: str
    sampler: str
    chains: int
    draws: int
    warmup: int
    diagnostics: dict[str, float]
    verdicts: list[str]
    predictive_p_value: float
    loo: dict[str, float]

    # Pseudo-experiments
    toys: int
    noise: str
    methods: list[str]

    # A run plan
    vary: str
    minimize: str
    loss: float
    start_loss: float

    # An inspection
    sources: int
    skipped: list[str]


class Result:
    """What a command returns. ``Result(tree)`` makes one of the tree that `sample` returns."""

    kind: ClassVar[str]
    """The command that makes it."""
    heading: ClassVar[str]
    figures: ClassVar[tuple[str, ...]] = ()
    """The names of its figures in `report.figures.gallery`, the main one first."""
    is_tree: ClassVar[bool] = False
    """Whether Python users get it as a `DataTree`."""

    tables: dict[str, pd.DataFrame]
    """``results`` is the one that is printed."""
    info: Info
    arrays: dict[str, np.ndarray]
    groups: "dict[str, xr.Dataset]"
    """In ArviZ's schema."""
    refusal: InputError | None = None
    """Why the result stops short. The command line shows what there is, and then this."""

    def __new__(cls, source: "Result | xr.DataTree | None" = None) -> "Result":
        from bayes_sf.results import storage

        if source is None:
            return super().__new__(cls)
        return source if isinstance(source, Result) else storage.from_tree(source)

    @classmethod
    def of(
        cls,
        tables: dict[str, pd.DataFrame],
        info: Info,
        arrays: dict[str, np.ndarray] | None = None,
        groups: "dict[str, xr.Dataset] | None" = None,
    ) -> Self:
        """A result of this kind with these contents."""
        result = object.__new__(cls)
        result.tables, result.info = tables, info
        result.arrays, result.groups = arrays or {}, groups or {}
        return result

    def __repr__(self) -> str:
        """The verdict, and the ends of the main table."""
        from bayes_sf.report import text

        return text.in_brief(self)

    def __str__(self) -> str:
        """Every row, as the command line prints it."""
        from bayes_sf.report import text

        return text.with_remarks(self)

    def _repr_html_(self) -> str:
        from bayes_sf.report import page

        return page.in_notebook(self)

    @property
    def converged(self) -> bool:
        """False where the command line would exit with 1."""
        return self.info["converged"]

    def to_dataframe(self, table: str = "results") -> pd.DataFrame:
        """The results, or another table, such as ``points``, ``budget`` or ``parameters``."""
        return self.tables[choose(table, self.table_names(), "table")].copy()

    def to_datatree(self) -> "xr.DataTree":
        """Everything, as the `xarray.DataTree` that `save` writes."""
        from bayes_sf.results import storage

        return storage.to_tree(self)

    @overload
    def covariance(self, *, labelled: Literal[False] = False) -> np.ndarray: ...
    @overload
    def covariance(self, *, labelled: Literal[True]) -> pd.DataFrame: ...
    def covariance(self, *, labelled: bool = False) -> np.ndarray | pd.DataFrame:
        """(B K, B K): index ``b K + k`` is function k of row b. NaN for unsolved cells.

        With ``labelled``, a DataFrame whose rows and columns are named by function and cell, the
        cell being the row of the results: ``covariance(labelled=True).loc["FL", "FL"]``.
        """
        matrix = self._covariance()
        return self._labelled(matrix) if labelled else matrix

    def _covariance(self) -> np.ndarray:
        raise InputError(f"A {self.kind} result has no covariance. A fit or a posterior has.")

    def _labelled(self, matrix: np.ndarray) -> pd.DataFrame:
        return pd.DataFrame(matrix)

    def integrate(self, of: str | Sequence[str] | None = None, **options: object) -> "Result":
        """The same as `bayes_sf.integrate` on this result, with its options."""
        from bayes_sf.commands.integrate import integrate

        return integrate(self, of, **options)

    def plot(
        self,
        *quantities: str,
        ax: "Axes | None" = None,
        published: "Published | None" = None,
        separation: int | str | None = None,
    ) -> "Figure":
        """The main Matplotlib figure; for a fit, of these quantities or of the functions.

        ``published`` lays a table of published values, or a curve, over ours, with their pulls.
        ``separation`` draws one cell's points against the lever arm instead: give its row in the
        results, or a place such as ``"x=0.1,Q2=5"``.
        """
        from bayes_sf.report.figures import gallery

        return gallery.plot([self], None, list(quantities), ax, published, separation)

    def save(self, path: str | os.PathLike[str], *, published: "Published | None" = None) -> None:
        """Write all that ``--out`` writes to a folder, or one file.

        That is ``.nc``, ``.csv``, ``.json``, ``.tex`` or ``.html``, or the main figure as ``.png``,
        ``.pdf`` or ``.svg``.
        """
        from bayes_sf.report import files

        files.save(self, path, published)

    def to_hepdata(self, folder: str | os.PathLike[str]) -> None:
        """Write a HEPData submission, with the correlation matrix."""
        from bayes_sf.report import files

        files.export_hepdata(self, folder)

    def to_lhapdf(self, folder: str | os.PathLike[str]) -> None:
        """Write a continuous result as an LHAPDF set with replica members, named as the folder."""
        from bayes_sf.report import files

        for message in files.export_lhapdf(self, folder).warnings:
            warnings.warn(printable(message), stacklevel=2)

    @property
    def label(self) -> str:
        """The name that a legend gives this result."""
        return self.heading

    @property
    def is_prediction(self) -> bool:
        """Whether `predict` made it: no measured point belongs to any of its rows.

        That holds of a smooth posterior with ``--cells`` too, but only its rows have an R-hat.
        """
        points, sampled = self.tables.get("points"), self.tables["results"].filter(like="_rhat")
        has_no_points = points is not None and "cell" in points and (points["cell"] < 0).all()
        return bool(has_no_points) and sampled.columns.empty

    def verdict(self) -> tuple[str, ...]:
        """The few sentences that say whether the result can be trusted."""
        raise NotImplementedError

    def sections(self, detailed: bool = False) -> list[Section]:
        """The printed tables that follow the verdict, the main one first."""
        raise NotImplementedError

    def table_names(self) -> list[str]:
        """The names that `to_dataframe` takes."""
        return list(self.tables)

    def summaries(self) -> dict[str, pd.DataFrame]:
        """The short tables that the screen shows beside the results. Every export holds them."""
        names = ("parameters", "differences", "integrals", "experiments", "left_out")
        return {name: self.tables[name] for name in names if name in self.tables}

    def draws(self) -> "xr.Dataset":
        """The draws that ArviZ can summarize."""
        raise InputError("This result has no draws. Those of sample and compare have.")

    def remark(self, remarks: Remarks) -> None:
        """Add notes and warnings to ``info``, each only once."""
        for said, new in (
            (self.info["notes"], remarks.notes),
            (self.info["warnings"], remarks.warnings),
        ):
            said += [line for line in new if line not in said]


AnyResult: TypeAlias = "Result | xr.DataTree"
