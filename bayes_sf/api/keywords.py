"""The keywords of each function. Written by `bayes_sf.api.signatures`: do not edit."""

from collections.abc import Callable, Mapping, Sequence
from os import PathLike
from typing import TypedDict

from numpy.typing import ArrayLike
from pandas import DataFrame


class ReadKeywords(TypedDict, total=False):
    column: str | Sequence[str] | Mapping[str, str | float] | None
    """What a column is, as '[FILES:]NAME=ROLE': 'xs=value', 'dxs=%stat_u', 'nmc*:tot*=ignore'.
    Repeatable."""
    treat: str | Sequence[str] | Mapping[str, str | float] | None
    """An error's treatment, as
    '[FILES:]NAME=uncorrelated|additive|multiplicative|propagated|ignore'. A propagated source
    enters the errors, and is not fitted. Repeatable."""
    percent: str | Sequence[str] | None
    """Errors that are in percent, such as 'stat' or 'sys*'. Repeatable."""
    per_file: str | Sequence[str] | None
    """Sources that are another one in each file, such as 'syst' or 'rad*'. Repeatable."""
    join: str | Sequence[str] | None
    """Sources that experiments share, such as 'rad*'. Otherwise each that a column exp names
    has its own. Repeatable."""
    normalization: str | Sequence[str] | Mapping[str, str | float] | None
    """A multiplicative source for each value of a column, as '[FILES:]COLUMN=SIZE': 'exp=2%',
    'file=2%' for each file, or 'exp=%dN' for the percentages in the column dN. Repeatable."""
    set: str | Sequence[str] | Mapping[str, str | float] | None
    """A constant that the file lacks: 'Elab=11', 'target=p', 'run2*:charge=-1', or
    'per=nucleus' for values that are not per nucleon. Repeatable."""
    header: str | Sequence[str] | None
    """The column names of a table that has none: 'Enu,x,y,value,stat_u'."""
    tables: str | int | Sequence[str | int] | None
    """The HEPData tables to read, by name or number: '25-60,72'."""
    observable: str | None
    """What the value is, if unstated: reduced, dOmega-dE, dx-dQ2, dx-dy or dOmega."""
    unit: str | None
    """The unit of the value, such as nb/sr/GeV, pb/GeV2 or '1e-38 cm2/GeV'."""
    reduction: str | None
    """What an nc value was divided by: massive (Ỹ, with the target's mass) or massless (Y₊)."""
    scale: float | None
    """Multiply values and absolute errors by this, in place of the file's unit."""
    covariance: str | PathLike[str] | DataFrame | ArrayLike | None
    """A file with a covariance matrix, added to the other errors."""
    correlation: str | PathLike[str] | DataFrame | ArrayLike | None
    """A file with the correlation matrix of the errors that would be uncorrelated."""
    accept: str | Sequence[str] | None
    """Take the input as it is, although a check doubts its size, repeats or kinematics.
    Repeatable."""
    decimal: str | None
    """The decimal mark, '.' or ',', where a file is ambiguous."""
    delimiter: str | None
    """The column separator: ',', ';', '|', 'tab' or 'space'."""
    encoding: str | None
    """The text encoding, such as cp1251."""
    sheet: str | None
    """The sheet of a workbook."""


class PreparationKeywords(ReadKeywords, total=False):
    assume: str | Sequence[object] | Mapping[str, object] | None
    """A function that is not extracted: 'R=0.18+-0.05', 'FL=TABLE', 'FL=FILE.py', or built in:
    R=R1990, R=R1998, F2=NMC95, F2=SMC98, dxF3=pdf. A saved result or an LHAPDF structure-
    function set serves too. Repeatable."""
    pdf: str | PathLike[str] | None
    """An LHAPDF set's folder or name, or SET/MEMBER, for the word pdf in --assume, --reference
    and --truth, and for --isoscalar and --radiative."""
    process: str | PathLike[str] | Callable[..., object] | None
    """fg, fg-q2, nc, cc, neutrino, polarized, polarized-ew, asymmetry, elastic, ratio or
    FILE.py, unless the file says."""
    extract: str | Sequence[str] | None
    """The unknown functions, such as F2,FL. Others that are not assumed are then zero or, with
    'F2,...', of a typical size with an error."""
    derive: str | Sequence[str] | None
    """A further derived quantity that the process defines, such as F1."""
    isoscalar: str | Sequence[str] | Mapping[str, str | float] | None
    """Correct neutrino cross sections on this nucleus to an isoscalar one: 'Z=26,A=56'."""
    radiative: str | None
    """Remove QED radiation from muon-neutrino cross sections: leading-log. It needs --pdf."""
    cells: str | PathLike[str] | DataFrame | Mapping[str, object] | None
    """A table of centres, or 'auto' to cluster. By default a cell is points of equal x and
    Q²."""
    window: str | Sequence[str] | Mapping[str, str | float] | None
    """The cells' half-widths, absolute or as |ln ratio|: 'x=0.04,Q2=25%' or
    'W2=0.02,Q2=15%'."""
    bins: str | Sequence[str] | Mapping[str, str | Sequence[float]] | None
    """Bin edges in x, Q2 or W2, such as 'x=0.1,0.2,0.4'. Repeatable."""
    centring: str | None
    """How a point is referred to its centre: design, taylor, taylor-plain or none. Default:
    design."""
    reference: str | PathLike[str] | DataFrame | Mapping[str, object] | Callable[..., object] | None
    """The functions that centring follows: a table, FILE.py, an LHAPDF set, or built in, such
    as NMC95,R1998 or pdf. By default a fit to the data."""
    reference_error: str | Sequence[str] | Mapping[str, str | float] | None
    """The uncertainty of the reference's slopes in ln x and ln Q². For a given reference it is
    'x=0.2,Q2=0.1' by default."""
    kernel: str | None
    """Average centred points that differ only in x: gaussian, triangle or uniform."""
    q2_factor: str | PathLike[str] | Callable[..., object] | None
    """FILE.py with delta(x, Q2), a known Q² dependence of the functions."""
    select: str | Sequence[str] | None
    """A cut, such as 'Q2>=1000' or '2<=Q2<=800'. Repeatable."""
    error_scale: str | None
    """Multiplicative sources follow the fitted mean (fit) or stay as printed (data). Default:
    fit."""
    seed: int | None
    """The seed of every random number."""


class WeightKeywords(PreparationKeywords, total=False):
    abscissa: str | None
    """The variable of the weight functions: y or Q2. Default: y."""
    family: str | PathLike[str] | Callable[..., object] | None
    """The optimized weights: polynomial, linear, power, exponential, free or FILE.py."""
    degree: int | None
    """The degree of the polynomial family."""
    objective: str | PathLike[str] | Callable[..., object] | None
    """What the optimized weights minimize: exact, rough or FILE.py."""
    factors: str | float | Sequence[str | float] | None
    """The factor of each function in that objective, such as 1,2."""
    optimizer: str | tuple[Callable[..., object], Callable[..., object]] | None
    """An Optax optimizer, with its learning rate if it has one: lbfgs, adam:0.05."""
    steps: int | None
    """The most steps that the optimizer takes."""


class PosteriorKeywords(PreparationKeywords, total=False):
    common: str | Sequence[str] | None
    """One value for all cells (R), for each x or Q² (R:x, FL:Q2), or for each bin
    (xF3:x=0.1,0.2,0.4). Repeatable."""
    form: str | Sequence[object] | Mapping[str, object] | None
    """NAME=FILE.py, with a function NAME(x, Q2, a=0.3, b=-0.1) whose defaults are the starting
    values of its parameters. Repeatable."""
    prior: str | PathLike[str] | Callable[..., object] | None
    """flat, normal, positive, power-law, smooth, positive-smooth or FILE.py. Default:
    normal."""
    prior_mean: str | Sequence[object] | Mapping[str, object] | None
    """The curve that a smooth prior varies around, such as 'F2=NMC95' or 'R=0.2'.
    Repeatable."""
    hyper: str | Sequence[str] | Mapping[str, str | float] | None
    """Of a smooth prior: amplitude, length_x or length_Q2, fixed ('length_x=2') or with its
    central 90 % ('F2.length_x=1:4'); or basis_x or basis_Q2, the number of basis functions.
    Repeatable."""
    likelihood: str | None
    """normal, student-t or poisson. Default: normal."""
    nu: float | None
    """The degrees of freedom of Student's t. Default: 5.0."""
    sampler: str | None
    """auto, exact or nuts. Default: auto."""
    draws: int | None
    """Draws per chain. By default, chains stop once they have mixed."""
    warmup: int | None
    """Tuning steps per chain."""
    target_accept: float | None
    """The mean acceptance that tuning aims at. Raise it towards 1 against divergences."""
    max_tree_depth: int | None
    """A trajectory has fewer than 2 to this power steps; 10 by default."""


class FitKeywords(WeightKeywords, total=False):
    published: object | None
    """A table or HEPData record of published values to compare with; QUANTITY=COLUMN names its
    column, and errors=GLOB,GLOB its errors. Or a curve, against which the data get a χ² too.
    Repeatable."""
    lhapdf: str | PathLike[str] | None
    """A folder for a continuous result as an LHAPDF set."""
    leave_out: str | None
    """Repeat the analysis without each file ('file'), or each value of this column. See the
    table left_out."""
    common: str | Sequence[str] | None
    """One value for all cells (R), for each x or Q² (R:x, FL:Q2), or for each bin
    (xF3:x=0.1,0.2,0.4). Repeatable."""
    form: str | Sequence[object] | Mapping[str, object] | None
    """NAME=FILE.py, with a function NAME(x, Q2, a=0.3, b=-0.1) whose defaults are the starting
    values of its parameters. Repeatable."""
    method: str | PathLike[str] | Callable[..., object] | None
    """chi2, chi2-cell, chi2-a, orthogonal, optimized, or your own as FILE.py[:NAME]. Default:
    chi2."""


class SampleKeywords(PosteriorKeywords, total=False):
    published: object | None
    """A table or HEPData record of published values to compare with; QUANTITY=COLUMN names its
    column, and errors=GLOB,GLOB its errors. Or a curve, against which the data get a χ² too.
    Repeatable."""
    lhapdf: str | PathLike[str] | None
    """A folder for a continuous result as an LHAPDF set."""
    leave_out: str | None
    """Repeat the analysis without each file ('file'), or each value of this column. See the
    table left_out."""
    chains: int | None
    """The number of chains. Default: 4."""


class CompareKeywords(WeightKeywords, total=False):
    of: str | Sequence[str] | None
    """The quantities to integrate, such as g1. F3 and F3gZ divide by x."""
    x: str | tuple[float, float] | list[float] | None
    """The range, as LOW:HIGH. By default the x that were measured at that Q²."""
    Q2: float | None
    """Move the values to this Q², in GeV²."""
    power: float | None
    """Multiply by x to this power."""
    rule: str | None
    """A sum rule in place of --of: gls, bjorken, burkhardt-cottingham, d2."""
    extrapolate: bool | None
    """Trust the form, the prior or the lines outside the data and across gaps."""
    common: str | Sequence[str] | None
    """One value for all cells (R), for each x or Q² (R:x, FL:Q2), or for each bin
    (xF3:x=0.1,0.2,0.4). Repeatable."""
    form: str | Sequence[object] | Mapping[str, object] | None
    """NAME=FILE.py, with a function NAME(x, Q2, a=0.3, b=-0.1) whose defaults are the starting
    values of its parameters. Repeatable."""
    prior: str | PathLike[str] | Callable[..., object] | None
    """flat, normal, positive, power-law, smooth, positive-smooth or FILE.py. Default:
    normal."""
    prior_mean: str | Sequence[object] | Mapping[str, object] | None
    """The curve that a smooth prior varies around, such as 'F2=NMC95' or 'R=0.2'.
    Repeatable."""
    hyper: str | Sequence[str] | Mapping[str, str | float] | None
    """Of a smooth prior: amplitude, length_x or length_Q2, fixed ('length_x=2') or with its
    central 90 % ('F2.length_x=1:4'); or basis_x or basis_Q2, the number of basis functions.
    Repeatable."""
    likelihood: str | None
    """normal, student-t or poisson. Default: normal."""
    nu: float | None
    """The degrees of freedom of Student's t. Default: 5.0."""
    sampler: str | None
    """auto, exact or nuts. Default: auto."""
    draws: int | None
    """Draws per chain. By default, chains stop once they have mixed."""
    warmup: int | None
    """Tuning steps per chain."""
    target_accept: float | None
    """The mean acceptance that tuning aims at. Raise it towards 1 against divergences."""
    max_tree_depth: int | None
    """A trajectory has fewer than 2 to this power steps; 10 by default."""
    toys: int | None
    """The number of pseudo-experiments."""
    noise: str | None
    """normal, log-normal, student-t or poisson."""
    exposure: float | None
    """Expected counts per unit of value, for Poisson noise on data with no such column."""
    chunk: int | None
    """Pseudo-experiments between two updates of the progress bar and the checkpoint."""
    checkpoint: str | PathLike[str] | None
    """A file in which a long study saves its progress, and from which it resumes."""
    methods: str | PathLike[str] | Callable[..., object] | Sequence[object] | Mapping[str, object] | None
    """Estimators and posteriors, such as chi2,optimized:power,mine.py,bayes:smooth. Each may
    have a name and settings: cubic=optimized:degree=3."""
    truth: str | PathLike[str] | DataFrame | Mapping[str, object] | Callable[..., object] | ArrayLike | None
    """The true functions: a table or FILE.py, or from Python an array (cells, functions). By
    default the fit to the data."""
    errors: str | None
    """Give each method the true errors (true), or recompute them from each draw (data).
    Default: true."""
    bias: float | None
    """Shift each point's mean once, at random, by up to this fraction."""


class StudyKeywords(PreparationKeywords, total=False):
    prior: str | PathLike[str] | Callable[..., object] | None
    """flat, normal, positive, power-law, smooth, positive-smooth or FILE.py. Default:
    normal."""
    prior_mean: str | Sequence[object] | Mapping[str, object] | None
    """The curve that a smooth prior varies around, such as 'F2=NMC95' or 'R=0.2'.
    Repeatable."""
    hyper: str | Sequence[str] | Mapping[str, str | float] | None
    """Of a smooth prior: amplitude, length_x or length_Q2, fixed ('length_x=2') or with its
    central 90 % ('F2.length_x=1:4'); or basis_x or basis_Q2, the number of basis functions.
    Repeatable."""
    likelihood: str | None
    """normal, student-t or poisson. Default: normal."""
    nu: float | None
    """The degrees of freedom of Student's t. Default: 5.0."""
    sampler: str | None
    """auto, exact or nuts. Default: auto."""
    draws: int | None
    """Draws per chain. By default, chains stop once they have mixed."""
    warmup: int | None
    """Tuning steps per chain."""
    target_accept: float | None
    """The mean acceptance that tuning aims at. Raise it towards 1 against divergences."""
    max_tree_depth: int | None
    """A trajectory has fewer than 2 to this power steps; 10 by default."""
    toys: int | None
    """The number of pseudo-experiments."""
    noise: str | None
    """normal, log-normal, student-t or poisson."""
    exposure: float | None
    """Expected counts per unit of value, for Poisson noise on data with no such column."""
    chunk: int | None
    """Pseudo-experiments between two updates of the progress bar and the checkpoint."""
    checkpoint: str | PathLike[str] | None
    """A file in which a long study saves its progress, and from which it resumes."""


class DesignKeywords(TypedDict, total=False):
    assume: str | Sequence[object] | Mapping[str, object] | None
    """A function that is not extracted: 'R=0.18+-0.05', 'FL=TABLE', 'FL=FILE.py', or built in:
    R=R1990, R=R1998, F2=NMC95, F2=SMC98, dxF3=pdf. A saved result or an LHAPDF structure-
    function set serves too. Repeatable."""
    pdf: str | PathLike[str] | None
    """An LHAPDF set's folder or name, or SET/MEMBER, for the word pdf in --assume, --reference
    and --truth, and for --isoscalar and --radiative."""
    process: str | PathLike[str] | Callable[..., object] | None
    """A process's name, or FILE.py. Default: nc."""
    extract: str | Sequence[str] | None
    """The unknown functions."""
    minimize: str | None
    """The function or derived quantity whose error counts."""
    truth: str | PathLike[str] | DataFrame | Mapping[str, object] | Callable[..., object] | None
    """The expected functions: [C, alpha, beta, gamma] for each, a table or FILE.py."""
    cells: str | PathLike[str] | DataFrame | Mapping[str, object] | None
    """A table of centres, or lists x and Q2, of which every pair is a cell."""
    vary: str | None
    """What differs between runs: sqrts, Elab or y. Default: sqrts."""
    start: str | float | Sequence[str | float] | None
    """The setting of each run in the starting plan."""
    asymmetries: str | Sequence[str] | None
    """For the process asymmetry, what each run measures: Apa or Ape."""
    shares: str | float | Sequence[str | float] | None
    """Their shares of the luminosity; equal by default."""
    limits: str | float | Sequence[str | float] | None
    """The lowest and the highest setting."""
    acceptance: str | float | Sequence[str | float] | None
    """The lowest and the highest y that the detector sees."""
    luminosity: float | None
    """The budget: in 1/fb for the noise 'rate', and otherwise in counts per unit of value.
    Default: 1.0."""
    noise: str | None
    """A point's variance: 1/L (constant), value/L (counts), or from the NC event rate (rate).
    An asymmetry's is (1 − A²) over the counts or the events. Default: counts."""
    uncorrelated: float | None
    """A systematic error on each point, as a fraction."""
    sources: str | Sequence[str] | Mapping[str, str | float] | None
    """A normalization common to all runs, as 'NAME=FRACTION'. Repeatable."""
    run_sources: str | Sequence[str] | Mapping[str, str | float] | None
    """A normalization that each run has for itself, as 'NAME=FRACTION'. Repeatable."""
    set: str | Sequence[str] | Mapping[str, str | float] | None
    """A constant that the process needs, such as 'charge=-1'. Repeatable."""
    starts: int | None
    """The number of descents, of which the first begins at the starting plan. Default: 8."""
    steps: int | None
    """Steps in each descent. Default: 400."""
    seed: int | None
    """The seed of the other starts."""
