"""What can be integrated: one quantity, or the combination that a sum rule names."""

from bayes_sf.errors import InputError, choose
from bayes_sf.processes.definitions import Rule, Term
from bayes_sf.processes.process import OWN
from bayes_sf.processes.registry import PROCESSES, RULES
from bayes_sf.remarks import SILENCE, Remarks, note
from bayes_sf.results.extraction import Extraction


def of_quantity(result: Extraction, name: str, power: float) -> Rule:
    """F3 stands for xF3 / x, and likewise for every quantity whose name starts with x."""
    if "x" not in result.process.cell_keys:
        raise InputError(
            f"The functions of {result.process.name} depend on Q2 alone, so they have no integral "
            "over x. Use predict for their values between the cells."
        )
    linear = [each for each in result.quantities if each not in result.ratios]
    divided = {each[1:]: each for each in linear if each.startswith("x") and len(each) > 1}
    if name.lower() in map(str.lower, result.ratios):
        raise InputError(
            f"{name} is a ratio, whose errors are not Gaussian. Integrate {' or '.join(linear)}."
        )
    for each in result.process.derived:
        if each.name == name and name not in linear:
            cure = f"--derive {name}" if each.on_request else result.process.how_to_assume
            raise InputError(f"{name} needs {', '.join(each.needs)}. Fit with {cure}.")
    name = choose(name, [*linear, *divided], "quantity to integrate")
    return Rule(
        name, power, (Term(name, power) if name in linear else Term(divided[name], power - 1),)
    )


def named(result: Extraction, name: str) -> Rule:
    rule, process = RULES[name], result.process
    if rule not in process.rules and process.name != OWN:
        owners = " or ".join(each.name for each in PROCESSES.values() if rule in each.rules)
        raise InputError(
            f"The rule {name} belongs to the process {owners}. For another, give --of QUANTITY."
        )
    if missing := [term.quantity for term in rule.terms if term.quantity not in result.quantities]:
        raise InputError(
            f"The rule {name} needs {missing[0]}, and this result has only "
            f"{', '.join(result.quantities)}. Fit it, with {process.how_to_assume}."
        )
    if rule.tests is not None and _was_assumed(result, rule.tests):
        raise InputError(
            f"{rule.tests} was assumed, so {name} would restate that assumption and measure "
            f"nothing. Fit with {rule.tests} free, or integrate the assumption with "
            f"--of {rule.tests}."
        )
    return rule


def _was_assumed(result: Extraction, name: str) -> bool:
    function = result.process.settling.get(name, name)
    parts = result.tables["parts"]["name"] if "parts" in result.tables else ()
    followed = f"assumed {name}" in {*parts, *result.info.get("source_parts", {}).values()}
    return followed or function not in result.info["derivation"]["functions"]


def remarks_on(rule: Rule) -> Remarks:
    return note(f"{rule.name} is {rule.meaning}.") if rule.meaning else SILENCE
