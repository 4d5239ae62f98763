"""What a result says about itself. All of it fits in JSON."""

from typing import NotRequired, TypeAlias, TypedDict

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
