"""The step that chooses the process, and its coefficients at each point.

The step that decides which functions are extracted by default, and reads the assumptions.

The step that allows for the functions which are neither extracted by default nor assumed.

Such a function, as FL is for neutrinos, contributes little but is not zero. It is extracted too if
the data separate it. Otherwise it takes its typical size, with an error that spans its range.

Which process is meant, and which of its functions are extracted or assumed.
"""

import dataclasses
import re
from collections.abc import Callable

import numpy as np

from bayes_sf.data.measurements import Arrays, Measurements, columns_of, complete_columns
from bayes_sf.data.options import ReadOptions
from bayes_sf.messages import InputError, choose, note
from bayes_sf.options import FUNCTION, listed, parsed, repeated
from bayes_sf.physics.curves.assumed import Assumption, KnownOptions, resolve
from bayes_sf.physics.kinematics import Columns
from bayes_sf.physics.process import OWN, Coefficients, Minor, Process, Unknowns, settled_by
from bayes_sf.physics.processes import PROCESSES
from bayes_sf.physics.processes.nc import R
from bayes_sf.physics.terms import NEGLIGIBLE, coefficients_of, every_column, matters, minor_shares
from bayes_sf.preparation.cells import Assignment
from bayes_sf.usercode import Function, call_by_name, function_or_word

_RESERVED = {
    "x",
    "Q2",
    "n",
    "chi2",
    "status",
    "charge",
    "cell",
    "chain",
    "draw",
    "shifts",
    "source",
}


def choose_process(data: Measurements, given: Function | str | None) -> Process:
    """The user's function, or else the data's ``coef_`` columns, or else a built-in process."""
    own_columns = tuple(key for key in columns_of(data) if key.startswith("coef_"))
    if callable(given):
        return _own(lambda points: call_by_name(given, points, "The process"), data, ())
    if given is None and own_columns:
        return _own(lambda at: {key[5:]: at[key] for key in own_columns}, data, own_columns)
    name = data.process if given is None else given
    if name is None:
        raise InputError(
            f"The input does not say its process. Give --process, one of: {', '.join(PROCESSES)}."
        )
    return PROCESSES[choose(name, PROCESSES, "process")]


def _own(
    function: Callable[[Columns], object], data: Measurements, needs: tuple[str, ...]
) -> Process:
    def coefficients(points: Columns) -> Coefficients:
        result = function(points)
        if not isinstance(result, dict) or not result:
            raise InputError(
                "A process returns a dict from each function's name to its coefficient."
            )
        return result

    names = tuple(coefficients(every_column(data)))
    for name in names:
        if not isinstance(name, str) or not re.fullmatch(r"[^\W\d]\w*", name) or name in _RESERVED:
            raise InputError(
                f"{name!r} cannot name a function. Use letters, digits and underscores, and none "
                f"of {', '.join(sorted(_RESERVED))}."
            )
    return Process(OWN, names, coefficients, ("x", *needs), names, cell_keys=("x",))


def check_suits(data: Measurements, process: Process) -> Measurements:
    """Refuse values in another unit than the process's, and warn if the file names another."""
    if data.unit not in (None, process.unit):
        raise InputError(
            f"The values are in {data.unit}, but those of {process.name} are in "
            f"{process.unit or 'no unit'}. Choose another --process, or convert with --scale."
        )
    if data.process in (None, process.name):
        return data
    named = PROCESSES.get(str(data.process), process)
    if named.for_no_other and process.name != OWN:
        raise InputError(
            f"The values are {named.for_no_other}, which {process.name} does not describe. Give "
            f"--process {named.name}."
        )
    warning = f"The input says that its process is {data.process}, not {process.name}."
    return dataclasses.replace(data, warnings=(*data.warnings, warning))


def has_both_signs(data: Measurements, process: Process) -> bool:
    return process.sign in data.points and data.points[process.sign].nunique() > 1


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


_LEAST_LEVER_ARM = 1e-3
"""The share of a function's coefficients that the other functions must be unable to imitate. Less
than that is the rounding of y in a table."""


def allow_for_minor_functions(
    data: Measurements, unknowns: Unknowns, cells: Assignment, extract: tuple[str, ...]
) -> Unknowns:
    """``extract`` is the user's option. The functions that it does not name are never extracted."""
    are_zero = bool(extract) and AND_THE_REST not in extract
    process, functions, remarks = unknowns.process, unknowns.functions, unknowns.remarks
    zero = [name for name in process.functions if name not in (*functions, *unknowns.fixed)]
    typical = []
    for minor in (each for each in process.minor if each.name in zero and not are_zero):
        if minor.leading in zero:
            continue
        zero.remove(minor.name)
        if minor.extractable and not extract and _separate(data, unknowns, functions, minor, cells):
            functions = (*functions, minor.name)
            remarks += note(
                f"The data separate {minor.name}, so it is extracted too. For smaller errors, give "
                f"--assume {minor.name}= with a value and its error."
            )
        elif matters(data, np.abs(minor_shares(data, process, minor).fractions).sum(axis=0)):
            typical.append(minor)
            remarks += note(f"Assumed {minor.name} = {minor.words}. The errors hold that.")
        else:
            remarks += note(f"Assumed {minor.name} = 0, as it can move no result by {NEGLIGIBLE}σ.")
    if zero:
        remarks += note(f"Assumed {' = '.join(zero)} = 0.")
    return unknowns._replace(functions=functions, typical=tuple(typical), remarks=remarks)


def _separate(
    data: Measurements,
    unknowns: Unknowns,
    functions: tuple[str, ...],
    minor: Minor,
    cells: Assignment,
) -> bool:
    """Whether each cell that separates the ``functions`` also separates the minor one from them.

    With the coefficients of a cell scaled to unit length, the determinant of their Gram matrix is
    the squared volume that they span. A further column multiplies it by the squared sine of its
    angle to the others.
    """
    coefficients = coefficients_of(data, unknowns.process, [*functions, minor.name])
    design = np.column_stack([*coefficients.values()])[cells.point]
    gram = np.zeros((len(cells.centres), design.shape[1], design.shape[1]))
    np.add.at(gram, cells.cell, design[:, :, None] * design[:, None])
    lengths = np.sqrt(np.diagonal(gram, axis1=1, axis2=2)) + 1e-150
    gram /= lengths[:, :, None] * lengths[:, None]
    without, with_it = np.linalg.det(gram[:, :-1, :-1]), np.linalg.det(gram)
    solved = without > _LEAST_LEVER_ARM**2
    return bool(solved.any() and (with_it > _LEAST_LEVER_ARM**2 * without)[solved].all())
