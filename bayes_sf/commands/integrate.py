"""The command ``integrate``: integrals over x of a saved result, or of a fit made on the way.

`results.integrals` computes them. This module has the options, which `compare` shares, and repeats
an integral for --leave-out.
"""

import copy

import numpy as np
import pandas as pd

from bayes_sf.commands.additions import OF_ALL, LeaveOutOptions, add_left_out, groups_to_leave_out
from bayes_sf.commands.command import Input, command, saved_result
from bayes_sf.commands.fit import EstimatorOptions, fit_data
from bayes_sf.data import numbers
from bayes_sf.data.measurements import Measurements
from bayes_sf.data.reading import read_inputs
from bayes_sf.messages import InputError
from bayes_sf.options import NUMBERS, Option, Options, choice, listed, parsed, repeated, switch
from bayes_sf.physics.processes import NACHTMANN, RULES, nachtmann
from bayes_sf.preparation.cells import SEPARATE
from bayes_sf.results import labels
from bayes_sf.results.extraction import Extraction
from bayes_sf.results.integrals import integration
from bayes_sf.results.integrals.nodes import Span
from bayes_sf.results.other_kinds import Integral
from bayes_sf.results.result import Result


def _span(given: object) -> Span | None:
    """Parse --x into its two ends."""
    if given is None:
        return None
    ends = given.replace(",", ":").split(":") if isinstance(given, str) else given
    if isinstance(ends, list | tuple) and len(ends) == 2:
        low, high = (numbers.number(end, "--x") for end in ends)
        if 0 < low < high:
            return low, high
    raise InputError(f"--x is {given!r}. Give LOW:HIGH with 0 < LOW < HIGH, such as 0.03:0.8.")


def _as_tuple(given: tuple[float, ...] | float | None) -> tuple[float, ...]:
    return given if isinstance(given, tuple) else () if given is None else (given,)


class _Numbers(Option[tuple[float, ...]]):
    """An option that takes one number or several: a list, or text with commas."""

    def __init__(self, help: str, default: float | None) -> None:
        super().__init__("texts", help, NUMBERS, default, _as_tuple)

    def normalized(self, value: object, what: str) -> object:
        """One number stays a plain one, which is how checkpoints have hashed it."""
        entries = listed(map(str, np.array(value, object).ravel())) or [str(value)]
        found = tuple(dict.fromkeys(numbers.number(each, what) for each in entries))
        return found if len(found) > 1 else found[0]


class IntegralOptions(Options):
    """Integral"""

    of = repeated(listed, "The quantities to integrate, such as g1. F3 and F3gZ divide by x.")
    x = parsed(
        _span,
        "The range, as LOW:HIGH. By default the x that were measured at that Q².",
        "str | tuple[float, float] | list[float]",
    )
    Q2 = _Numbers("Move the values to this Q², in GeV², or to each of several: 4,10.", None)
    power = _Numbers("Multiply by x to this power, or to each of several: 0,2.", 0.0)
    rule = choice(
        [*RULES, NACHTMANN],
        "rule",
        f"A sum rule in place of --of: {', '.join(RULES)}. Or {NACHTMANN}, for the Nachtmann "
        "moments of F2 and FL, of order power + 2.",
        None,
    )
    extrapolate = switch("Trust the form, the prior or the lines outside the data and across gaps.")


class IntegrateOptions(IntegralOptions, EstimatorOptions, LeaveOutOptions):
    """Integral"""


@command(
    IntegrateOptions,
    Result,
    positional=("of",),
    without=(),
    inputs="A saved result, or the data or card of a fit.",
)
def integrate(inputs: list[Input], options: IntegrateOptions) -> Integral:
    """Integrate a fit or a posterior over x, with all of its correlations.

    The input is a result, fresh or saved, or data with the options of `fit`. Several powers and Q²
    give a row for each pair, with the covariance between all rows. No tail outside the range of x
    is added, and no elastic term.

    Example: ``integrate(result, "g1", x=(0.03, 0.8), Q2=3).to_dataframe()``
    """
    check(options)
    if (result := saved_result(inputs)) is not None:
        if options.leave_out:
            raise InputError("--leave-out repeats the analysis. Give its data, not its result.")
        if of_fit := options.changed().keys() - IntegralOptions.declared().keys():
            raise InputError(
                f"--{min(of_fit)} belongs to a fit, and this one is done. Leave it out."
            )
        return of_result(result, options)
    data = read_inputs(inputs, options)
    groups = groups_to_leave_out(data, options)
    whole = of_result(of_all := fit_data(data, options), options)

    def again(rest: Measurements, options: IntegrateOptions) -> Result:
        return _at_each_q2(whole.tables["results"], of_all, fit_data(rest, options), options)

    add_left_out(whole, again, data, groups, options)
    return whole


def _at_each_q2(
    rows: pd.DataFrame, of_all: Extraction, rest: Extraction, options: IntegrateOptions
) -> Result:
    """Repeat `_beside_whole` for each Q², since each has its own range of x.

    A Q² that the ``rest`` does not reach gets no rows, and the verdict says why.
    """
    if len(options.Q2) < 2:
        return _beside_whole(rows, of_all, rest, options)
    parts, faults = [], []
    for q2, own in rows.groupby("Q2", sort=False):
        try:
            parts.append(_beside_whole(own, of_all, rest, options.replace(Q2=q2)))
        except InputError as error:
            faults.append(f"At Q² = {q2:g} GeV² there is no integral: {error}")
    if not parts:
        raise InputError(" ".join(faults))
    parts[0].tables["results"] = pd.concat(each.tables["results"] for each in parts)
    parts[0].info["verdicts"] += faults
    return parts[0]


def _beside_whole(
    rows: pd.DataFrame, of_all: Extraction, rest: Extraction, options: IntegrateOptions
) -> Result:
    """Integrate the fit of the ``rest`` and the fit ``of_all`` the data, over the range that both
    reach.

    ``rows`` are the integrals of all the data as they were asked for, at one Q² or at none.
    """
    if not options.Q2 and rows["Q2"].notna().all() and rows["Q2"].nunique() == 1:
        options = options.replace(Q2=float(rows["Q2"].iloc[0]))
    try:
        part = of_result(rest, options)
    except InputError:
        if options.x is None:
            raise
        part = of_result(rest, options.replace(x=None))
    both = pd.concat([rows, part.tables["results"]])
    low, high = float(both["x_min"].max()), float(both["x_max"].min())
    if not low < high:
        raise InputError("the other data lie outside the range of the integral.")
    part, same = (of_result(r, options.replace(x=(low, high))) for r in (rest, of_all))
    own, others = part.tables["results"], same.tables["results"].rename(columns=OF_ALL)
    if "target" in others and "target" not in own:
        own = own.assign(target=part.info["target"])
    keys = [key for key in ("quantity", "power", *SEPARATE) if key in own and key in others]
    part.tables["results"] = own.merge(others[[*keys, *OF_ALL.values()]], "left", keys)
    return part


def of_result(result: Extraction, options: IntegrateOptions) -> Integral:
    """Integrate a result. The integral inherits its ``info``, and above all its warnings."""
    info = copy.deepcopy(result.info)
    info["options"] |= labels.provenance(options, options.seed)["options"]
    info["verdicts"] = list(result.verdict())
    return integration.integrate(result, request(result, options), info)


def request(result: Extraction, options: IntegralOptions) -> integration.Request:
    """Turn the options into the integrands and the limits that this result is asked for."""
    names, integrand = options.of, integration.of_quantity
    if options.rule == NACHTMANN:
        names = names or tuple(each for each in nachtmann(0) if each in result.quantities)
        names, integrand = names or ("F2",), integration.of_nachtmann
    wanted = [integrand(result, name, power) for name in names for power in options.power]
    wanted += [integration.named(result, options.rule)] if options.rule in RULES else []
    return integration.Request(wanted, options.x, options.Q2 or (None,), options.extrapolate)


def check(options: IntegralOptions) -> None:
    """Refuse options that no result could answer, before any fit is made."""
    if not options.of and not options.rule:
        raise InputError("Say what to integrate: --of QUANTITY, or a --rule.")
    if any(options.power) and not options.of and options.rule != NACHTMANN:
        raise InputError("A rule has its own power of x. Leave out --power.")
    if options.rule == NACHTMANN and min(options.power) < -1:
        raise InputError("A Nachtmann moment has the order power + 2. Give a --power from -1 up.")
    if any(each <= 0 for each in options.Q2):
        raise InputError("Give a positive --Q2.")
