"""The step that decides which functions are extracted by default, and reads the assumptions."""

import numpy as np

from bayes_sf.curves.assumed import Assumption, KnownOptions, resolve
from bayes_sf.data.arguments import function_or_word
from bayes_sf.data.columns import Arrays, complete_columns
from bayes_sf.data.measurements import Measurements
from bayes_sf.data.options import ReadOptions
from bayes_sf.errors import InputError, choose
from bayes_sf.options import FUNCTION, listed, parsed, repeated
from bayes_sf.preparation.assumptions.choice import has_both_signs
from bayes_sf.processes.longitudinal import R
from bayes_sf.processes.process import Process, Unknowns, settled_by
from bayes_sf.processes.registry import PROCESSES
from bayes_sf.remarks import note

AND_THE_REST = "..."
"""In ``--extract``: the functions that are not named take their typical size, and are not zero."""


class ProcessOptions(KnownOptions):
    """Process and cells"""

    process = parsed(
        function_or_word("coefficients"),
        f"{', '.join(PROCESSES)} or FILE.py, unless the file says.",
        FUNCTION,
    )
    extract = repeated(
        listed,
        "The unknown functions, such as F2,FL. Others that are not assumed are then zero or, with "
        "'F2,...', of a typical size with an error.",
    )
    derive = repeated(listed, "A further derived quantity that the process defines, such as F1.")

    @property
    def stated_process(self) -> str | None:
        return self.process.lower() if isinstance(self.process, str) else None


class ProcessReading(ProcessOptions, ReadOptions):
    """For reading made-up points of a known process."""


def choose_unknowns(data: Measurements, process: Process, options: ProcessOptions) -> Unknowns:
    stated = stated_assumptions(process, options)
    fixed = settled_by(process, list(stated))
    functions = choose_functions(data, process, options.extract, fixed)
    if both := set(fixed) & set(functions):
        raise InputError(f"{min(both)} is both extracted and assumed. Drop it from --extract.")
    if "R" in stated and "FL" in fixed and "F2" not in (*functions, *fixed):
        raise InputError("An assumed R needs F2. Extract or assume it.")
    remarks = process.check(data, stated, separating=not fixed and not options.extract)
    assumed = process.assume(data, stated, lambda each: resolve(each, options, process.name))
    columns = complete_columns(data)
    for name, known in assumed.items():
        remarks += note(f"Assumed {name} = {known.words}.") + known.remarks(columns)
    return Unknowns(_deriving(process, options.derive, functions), functions, assumed, remarks)


def _deriving(process: Process, asked: tuple[str, ...], functions: tuple[str, ...]) -> Process:
    if not asked:
        return process
    derived = {each.name: each for each in process.derived}
    if not derived:
        raise InputError(f"The process {process.name} defines no derived quantity. Drop --derive.")
    names = [choose(name, derived, f"quantity that {process.name} derives") for name in asked]
    for each in map(derived.__getitem__, names):
        needed = [name for name in each.needs if name in process.functions]
        if each.on_request and not set(needed) <= set(functions):
            raise InputError(
                f"--derive {each.name} takes the measured {' and '.join(needed)}. Give --extract "
                f"{','.join(needed)} and assume neither, or drop it."
            )
    return process.deriving(names)


def stated_assumptions(process: Process, options: KnownOptions) -> dict[str, Assumption]:
    """Under the process's spelling of their names, with R first."""
    possible = [*process.functions, *process.known, *process.settling]
    possible += ["R"] if R in process.derived else []
    assumed: dict[str, Assumption] = {}
    for assumption in options.assume:
        name = choose(assumption.name, possible, "function to assume")
        if name in assumed or {name, *assumed} >= {"R", "FL"}:
            raise InputError(f"{name} is assumed twice (R fixes FL). Keep one assumption.")
        assumed[name] = assumption._replace(name=name)
    if (
        process.settling
        and len(settled := [name for name in assumed if name not in process.known]) > 1
    ):
        raise InputError(
            f"{' and '.join(settled)} are both assumed, but one function must be left to extract. "
            "Keep one assumption."
        )
    return dict(sorted(assumed.items(), key=lambda item: item[0] != "R"))


def known_at(data: Measurements, process: Process, options: KnownOptions) -> Arrays:
    """(N,) the `Process.known` at each point, for data that are made up around a truth."""
    stated = stated_assumptions(process, options)
    if odd := [name for name in stated if name not in process.known]:
        raise InputError(f"Here {odd[0]} follows from the truth. Give it there, not in assume.")
    process.check(data, stated, separating=False)
    at = complete_columns(data)
    known = {name: resolve(each, options, process.name) for name, each in stated.items()}
    return {name: np.asarray(each.values(at)) for name, each in known.items()}


def choose_functions(
    data: Measurements, process: Process, extract: tuple[str, ...], fixed: list[str]
) -> tuple[str, ...]:
    """Those that the user names, or else the process's usual ones that are not ``fixed``."""
    if not (extract := tuple(name for name in extract if name != AND_THE_REST)):
        with_signs = has_both_signs(data, process) and process.default_with_both_signs
        extract = tuple(name for name in with_signs or process.default if name not in fixed)
    what = f"function of {process.name}"
    functions = tuple(choose(name, process.functions, what) for name in extract)
    if not functions or len(set(functions)) < len(functions):
        raise InputError("Name each unknown function once, such as --extract F2,FL.")
    return functions
