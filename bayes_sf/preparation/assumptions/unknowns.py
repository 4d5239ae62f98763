"""The step that decides which functions are extracted, which are assumed, and which are zero."""

from typing import NamedTuple

import numpy as np

from bayes_sf.curves.assumed import Assumption, KnownOptions, resolve
from bayes_sf.curves.curve import Curve
from bayes_sf.data.arguments import function_or_word
from bayes_sf.data.columns import Arrays, complete_columns
from bayes_sf.data.measurements import Measurements
from bayes_sf.errors import InputError, choose
from bayes_sf.options import FUNCTION, listed, parsed, repeated
from bayes_sf.preparation.assumptions.choice import has_both_signs
from bayes_sf.processes.asymmetry import assumptions
from bayes_sf.processes.asymmetry.formulas import ASYMMETRY
from bayes_sf.processes.asymmetry.wandzura_wilczek import TwistTwo, fit_twist_two
from bayes_sf.processes.process import Process, R
from bayes_sf.processes.registry import PROCESSES
from bayes_sf.remarks import SILENCE, Remarks, note


class ProcessOptions(KnownOptions):
    """Process and cells"""

    process = parsed(
        function_or_word("coefficients"),
        f"{', '.join(PROCESSES)} or FILE.py, unless the file says.",
        FUNCTION,
    )
    extract = repeated(listed, "The unknown functions, such as F2,FL.")


class Unknowns(NamedTuple):
    process: Process
    functions: tuple[str, ...]
    """Those to extract."""
    assumed: dict[str, Curve]
    """R comes first, if it is there."""
    remarks: Remarks
    twist_two: TwistTwo | None = None
    """With ``g2=WW``, the curves behind the assumed A2."""

    @property
    def in_quantities(self) -> dict[str, Curve]:
        """The assumptions that derived quantities depend on."""
        return {
            name: known
            for name, known in self.assumed.items()
            if _in_quantities(self.process, name)
        }

    @property
    def fixed(self) -> list[str]:
        """The process's functions that the assumptions settle."""
        return settled_by(self.process, list(self.assumed))


def _in_quantities(process: Process, name: str) -> bool:
    return name in process.known or bool(process.ties)


def settled_by(process: Process, assumed: list[str]) -> list[str]:
    settles = {"R": "FL", **process.ties}
    return [settles.get(name, name) for name in assumed if name not in process.known]


def choose_unknowns(data: Measurements, process: Process, options: ProcessOptions) -> Unknowns:
    stated = stated_assumptions(process, options)
    fixed = settled_by(process, list(stated))
    functions = choose_functions(data, process, options.extract, fixed)
    if both := set(fixed) & set(functions):
        raise InputError(f"{min(both)} is both extracted and assumed. Drop it from --extract.")
    if "R" in stated and "FL" in fixed and "F2" not in (*functions, *fixed):
        raise InputError("An assumed R needs F2. Extract or assume it.")
    remarks, twist_two = SILENCE, None
    if process is ASYMMETRY:
        assumptions.check_points(data, stated)
        if not fixed and not options.extract:
            remarks += assumptions.check_separable(data)
    assumed = resolved(process, stated, options)
    columns = complete_columns(data)
    for name, known in assumed.items():
        remarks += note(f"Assumed {name} = {known.words}.") + known.remarks(columns)
    if process is ASYMMETRY:
        remarks += assumptions.of_columns(stated)
    if any(map(assumptions.is_twist_two, stated.values())):
        twist_two = fit_twist_two(data, assumed["R"], assumed["F2"])
        assumed["A2"] = twist_two.a2
        remarks += twist_two.remarks
    if zero := [name for name in process.functions if name not in (*functions, *fixed)]:
        remarks += note(f"Assumed {' = '.join(zero)} = 0.")
    return Unknowns(process, functions, assumed, remarks, twist_two)


def stated_assumptions(process: Process, options: KnownOptions) -> dict[str, Assumption]:
    """Under the process's spelling of their names, with R first."""
    possible = [*process.functions, *process.known, *process.ties]
    possible += ["R"] if R in process.derived else []
    assumed: dict[str, Assumption] = {}
    for assumption in options.assume:
        name = choose(assumption.name, possible, "function to assume")
        if name in assumed or {name, *assumed} >= {"R", "FL"}:
            raise InputError(f"{name} is assumed twice (R fixes FL). Keep one assumption.")
        assumed[name] = assumption._replace(name=name)
    if process.ties and len(ties := [name for name in assumed if name not in process.known]) > 1:
        raise InputError(
            f"{' and '.join(ties)} are both assumed, but one function must be left to extract. "
            "Keep one assumption."
        )
    return dict(sorted(assumed.items(), key=lambda item: item[0] != "R"))


def known_at(data: Measurements, process: Process, options: KnownOptions) -> Arrays:
    """(N,) the `Process.known` at each point, for data that are made up around a truth."""
    stated = stated_assumptions(process, options)
    if odd := [name for name in stated if name not in process.known]:
        raise InputError(f"Here {odd[0]} follows from the truth. Give it there, not in assume.")
    if process is ASYMMETRY:
        assumptions.check_points(data, stated)
        assumptions.of_columns(stated)
    at = complete_columns(data)
    known = {name: resolve(each, options, process.name) for name, each in stated.items()}
    return {name: np.asarray(each.values(at)) for name, each in known.items()}


def resolved(
    process: Process, stated: dict[str, Assumption], options: KnownOptions
) -> dict[str, Curve]:
    """All but ``g2=WW``, which takes the data."""
    needs = {each.name: each.needs for each in process.derived if each.settles}
    assumed = {}
    for name, assumption in stated.items():
        is_zero = isinstance(assumption.source, float) and not assumption.source
        if is_zero and assumption.uncertainty is None and "F2" in needs.get(name, ()):
            # g = 0 is g/F1 = 0, whatever F1 is.
            name = process.ties[name]
        assumptions.need_known(f"{name}={assumption.words}", needs.get(name, ()), stated)
        if assumptions.is_twist_two(assumption):
            continue
        known = resolve(assumption, options, process.name)
        # A fitted shift would move the functions, but not the factors that derive from it.
        assumed[name] = known.replace(fitted=False) if _in_quantities(process, name) else known
    return assumed


def choose_functions(
    data: Measurements, process: Process, extract: tuple[str, ...], fixed: list[str]
) -> tuple[str, ...]:
    """Those that the user names, or else the process's usual ones that are not ``fixed``."""
    if not extract:
        with_signs = has_both_signs(data, process) and process.default_with_both_signs
        extract = tuple(name for name in with_signs or process.default if name not in fixed)
    what = f"function of {process.name}"
    functions = tuple(choose(name, process.functions, what) for name in extract)
    if not functions or len(set(functions)) < len(functions):
        raise InputError("Name each unknown function once, such as --extract F2,FL.")
    return functions
