"""What every kind of result has. Each kind is a subclass, which knows its tables and verdict.

What a result says about itself. All of it fits in JSON.
"""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, ClassVar, NotRequired, TypeAlias, TypedDict

import numpy as np
import pandas as pd

from bayes_sf.messages import InputError, Remarks, choose
from bayes_sf.results.printing import Section

if TYPE_CHECKING:
    import xarray as xr


Plain: TypeAlias = "str | int | float | bool | list[Plain] | dict[str, Plain] | None"


class InputInfo(TypedDict):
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
    """In formats 2 and 3, in place of a table: an `expressions.Expression` in JSON."""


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


@dataclass(eq=False)
class Result:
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
    arrays: dict[str, np.ndarray] = field(default_factory=dict)
    groups: "dict[str, xr.Dataset]" = field(default_factory=dict)
    """In ArviZ's schema."""
    refusal: InputError | None = None
    """Why the result stops short. The command line shows what there is, and then this."""

    @property
    def label(self) -> str:
        """How a legend names it."""
        return self.heading

    def verdict(self) -> tuple[str, ...]:
        """The few sentences that say whether to trust it."""
        raise NotImplementedError

    def sections(self, detailed: bool = False) -> list[Section]:
        """What a reader sees after the verdict, the main table first."""
        raise NotImplementedError

    def table_names(self) -> list[str]:
        return list(self.tables)

    def table(self, name: str) -> pd.DataFrame:
        return self.tables[choose(name, self.table_names(), "table")].copy()

    def summaries(self) -> dict[str, pd.DataFrame]:
        """The short tables that the screen shows beside the results. Every export holds them."""
        names = ("parameters", "differences", "integrals", "experiments", "left_out")
        return {name: self.tables[name] for name in names if name in self.tables}

    def covariance(self) -> np.ndarray:
        raise InputError(f"A {self.kind} result has no covariance. A fit or a posterior has.")

    def draws(self) -> "xr.Dataset":
        """What ArviZ can summarize."""
        raise InputError("This result has no draws. Those of sample and compare have.")

    def remark(self, remarks: Remarks) -> None:
        for said, new in (
            (self.info["notes"], remarks.notes),
            (self.info["warnings"], remarks.warnings),
        ):
            said += [line for line in new if line not in said]
