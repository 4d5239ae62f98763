"""``integrate``: integrals over x of a saved result, or of a fit made on the way."""

import copy
import math
from collections.abc import Sequence

from bayes_sf.commands import fit
from bayes_sf.commands.inputs import Input, saved_result
from bayes_sf.data import numbers
from bayes_sf.messages import InputError
from bayes_sf.options import Options, choice, listed, number, parsed, repeated, switch
from bayes_sf.physics.processes.registry import RULES
from bayes_sf.results import labels
from bayes_sf.results.extraction import Extraction
from bayes_sf.results.integrals import integration
from bayes_sf.results.integrals.nodes import Span
from bayes_sf.results.other_kinds import Integral
from bayes_sf.results.result import Info, Result


def _span(given: object) -> Span | None:
    if given is None:
        return None
    ends = given.replace(",", ":").split(":") if isinstance(given, str) else given
    if isinstance(ends, list | tuple) and len(ends) == 2:
        low, high = (numbers.number(end, "--x") for end in ends)
        if 0 < low < high:
            return low, high
    raise InputError(f"--x is {given!r}. Give LOW:HIGH with 0 < LOW < HIGH, such as 0.03:0.8.")


class IntegralOptions(Options):
    """Integral"""

    of = repeated(listed, "The quantities to integrate, such as g1. F3 and F3gZ divide by x.")
    x = parsed(
        _span,
        "The range, as LOW:HIGH. By default the x that were measured at that Q².",
        "str | tuple[float, float] | list[float]",
    )
    Q2 = number("Move the values to this Q², in GeV².", None)
    power = number("Multiply by x to this power.", 0.0)
    rule = choice(RULES, "rule", f"A sum rule in place of --of: {', '.join(RULES)}.", None)
    extrapolate = switch("Trust the form, the prior or the lines outside the data and across gaps.")


class IntegrateOptions(IntegralOptions, fit.FitOptions):
    """Integral"""


def run(inputs: Sequence[Input | Result], options: IntegrateOptions) -> Integral:
    check(options)
    result = saved_result(inputs)
    if result is None:
        result = fit.run([item for item in inputs if not isinstance(item, Result)], options)
    elif of_fit := options.changed().keys() - IntegralOptions.declared().keys():
        raise InputError(f"--{min(of_fit)} belongs to a fit, and this one is done. Leave it out.")
    if not isinstance(result, Extraction):
        raise InputError(
            f"A {result.kind} result has no functions. Integrate a fit or a posterior."
        )
    return of_result(result, options)


def of_result(result: Extraction, options: IntegrateOptions) -> Integral:
    return integration.integrate(result, request(result, options), _info(result, options))


def request(result: Extraction, options: IntegralOptions) -> integration.Request:
    wanted = [integration.of_quantity(result, name, options.power) for name in options.of]
    wanted += [integration.named(result, options.rule)] if options.rule else []
    return integration.Request(wanted, options.x, options.Q2, options.extrapolate)


def check(options: IntegralOptions) -> None:
    if not options.of and not options.rule:
        raise InputError("Say what to integrate: --of QUANTITY, or a --rule.")
    if options.power and not options.of:
        raise InputError("A rule has its own power of x. Leave out --power.")
    if not math.isfinite(options.power) or not (options.Q2 is None or 0 < options.Q2 < math.inf):
        raise InputError("Give a finite --power, and a positive --Q2.")


def _info(result: Extraction, options: IntegrateOptions) -> Info:
    """What is true of the result is true of its integrals, its warnings above all."""
    info = copy.deepcopy(result.info)
    info["options"] |= labels.provenance(options, options.seed)["options"]
    info["verdicts"] = list(result.verdict())
    return info
