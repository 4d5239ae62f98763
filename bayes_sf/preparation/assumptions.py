"""The first steps of preparation: which process the data measure, and what is to be found.

Each function of the process ends up extracted, assumed as a curve of the user's, taken at a typical
size with a wide error, or zero. The outcome is a `PointModel`.
"""

import dataclasses

import numpy as np

from bayes_sf.data.measurements import Arrays, Measurements, columns_of, complete_columns
from bayes_sf.data.names import QUANTITY
from bayes_sf.data.options import ReadOptions
from bayes_sf.messages import InputError, Remarks, choose, note
from bayes_sf.options import FUNCTION, listed, parsed, repeated
from bayes_sf.physics.curves.assumed import Assumption, KnownOptions, resolve
from bayes_sf.physics.kinematics import Columns
from bayes_sf.physics.process import OWN, Coefficients, PointModel, Process, settled_by
from bayes_sf.physics.processes import PROCESSES
from bayes_sf.physics.terms import NEGLIGIBLE, coefficients_of, every_column, matters, minor_shares
from bayes_sf.preparation.cells import Assignment
from bayes_sf.usercode import Function, call_by_name, function_or_word

_RESERVED = "Q2 cell chain charge chi2 draw n shifts source status x"
"""The columns and dimensions of a result, which therefore cannot name a user's function."""

AND_THE_REST = "..."
"""The entry of ``--extract`` that gives unnamed functions their typical size, not zero."""
_LEAST_LEVER_ARM = 1e-3
"""The share of a function's coefficients that the other functions must be unable to imitate. Less
than that is the rounding of y in a table."""


def choose_process(data: Measurements, given: Function | str | None) -> Process:
    """Return the process that ``--process`` gives, or else the one that the data state.

    Data state it by name, or by columns ``coef_NAME`` that hold each function's coefficient.
    """
    own_columns = [key for key in columns_of(data) if key.startswith("coef_") and given is None]
    if not callable(given) and not own_columns:
        if (name := data.process if given is None else given) is None:
            raise InputError(
                "The input does not say its process. Give --process, one of: "
                f"{', '.join(PROCESSES)}."
            )
        return PROCESSES[choose(name, PROCESSES, "process")]

    def coefficients(points: Columns) -> Coefficients:
        if not callable(given):
            return {key.removeprefix("coef_"): points[key] for key in own_columns}
        if not isinstance(found := call_by_name(given, points, "The process"), dict) or not found:
            raise InputError(
                "A process returns a dict from each function's name to its coefficient."
            )
        return found

    names = tuple(coefficients(every_column(data)))
    for name in names:
        if not (isinstance(name, str) and name.isidentifier()) or name in _RESERVED.split():
            raise InputError(
                f"{name!r} cannot name a function. Use letters, digits and underscores, and none "
                f"of {_RESERVED.replace(' ', ', ')}."
            )
    return Process(OWN, names, coefficients, ("x", *own_columns), names, cell_keys=("x",))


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
    """The options with which synthetic points of a known process are read."""


def choose_unknowns(data: Measurements, process: Process, options: ProcessOptions) -> PointModel:
    """Decide which functions are extracted and which derived, and load the assumed curves."""
    stated = stated_assumptions(process, options)
    fixed = settled_by(process, list(stated))
    functions = choose_functions(data, process, options.extract, fixed)
    if both := set(fixed) & set(functions):
        raise InputError(f"{min(both)} is both extracted and assumed. Drop it from --extract.")
    if "R" in stated and "FL" in fixed and "F2" not in (*functions, *fixed):
        raise InputError("An assumed R needs F2. Extract or assume it.")
    remarks = Remarks(data.notes, data.warnings)
    remarks += process.check(data, stated, separating=not fixed and not options.extract)
    assumed = process.assume(data, stated, lambda each: resolve(each, options, process.name))
    for name, known in assumed.items():
        remarks += note(f"Assumed {name} = {known.words}.") + known.remarks(complete_columns(data))

    derived = {each.name: each for each in process.derived}
    if options.derive and not derived:
        raise InputError(f"The process {process.name} defines no derived quantity. Drop --derive.")
    for name in options.derive:
        asked = derived[choose(name, derived, f"quantity that {process.name} derives")]
        if asked.on_request and not set(asked.needs) <= set(functions):
            raise InputError(
                f"--derive {asked.name} takes the measured {' and '.join(asked.needs)}. Give "
                f"--extract {','.join(asked.needs)} and assume neither, or drop it."
            )
        process = process.deriving([asked.name])
    return PointModel(data, process, functions, assumed, remarks)


def stated_assumptions(process: Process, options: KnownOptions) -> dict[str, Assumption]:
    """Return the entries of ``--assume`` by the process's own spelling, with R first."""
    possible = [*process.functions, *process.known, *process.settling]
    possible += [each.name for each in process.derived if each.name == "R"]
    assumed: dict[str, Assumption] = {}
    for assumption in options.assume:
        name = choose(assumption.name, possible, "function to assume")
        if name in assumed or {name, *assumed} >= {"R", "FL"}:
            raise InputError(f"{name} is assumed twice (R fixes FL). Keep one assumption.")
        assumed[name] = assumption._replace(name=name)
    settled = [name for name in assumed if name not in process.known]
    if process.settling and len(settled) > 1:
        raise InputError(
            f"{' and '.join(settled)} are both assumed, but one function must be left to extract. "
            "Keep one assumption."
        )
    return dict(sorted(assumed.items(), key=lambda item: item[0] != "R"))


def known_at(data: Measurements, process: Process, options: KnownOptions) -> Arrays:
    """Evaluate the assumed `Process.known` functions (N,) at the points of synthetic data."""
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
    """Name the functions to extract: the user's, or the usual ones that are not ``fixed``."""
    if not (extract := tuple(name for name in extract if name != AND_THE_REST)):
        with_signs = process.has_both_signs(data) and process.default_with_both_signs
        extract = tuple(name for name in with_signs or process.default if name not in fixed)
    what = f"function of {process.name} to --extract"
    functions = tuple(choose(name, process.functions, what) for name in extract)
    if not functions or len(set(functions)) < len(functions):
        raise InputError("Name each unknown function once, such as --extract F2,FL.")
    return functions


def allow_for_minor_functions(
    model: PointModel, cells: Assignment, extract: tuple[str, ...]
) -> PointModel:
    """Allow for functions, such as FL for neutrinos, that are neither extracted nor assumed.

    Such a function contributes little but is not zero. It is extracted too if the data separate
    it, and otherwise takes its typical size, with an error that spans its range. A user's
    ``extract`` stands: nothing else is extracted, and the rest is zero unless it ends in "...".
    """
    data, process = model.data, model.process
    zero = [name for name in process.functions if name not in (*model.functions, *model.fixed)]
    for minor in process.minor if not extract or AND_THE_REST in extract else ():
        if minor.name not in zero or minor.leading in zero:
            continue
        zero.remove(minor.name)
        typical, error, leading = minor_shares(data, process, minor)
        if minor.extractable and not extract and _separates(model, minor.name, cells):
            model = dataclasses.replace(model, functions=(*model.functions, minor.name))
            said = (
                f"The data separate {minor.name}, so it is extracted too. For smaller errors, give "
                f"--assume {minor.name}= with a value and its error."
            )
        elif matters(data, (np.abs(typical) + np.abs(error)) / np.where(leading, leading, 1)):
            model = dataclasses.replace(model, typical=(*model.typical, minor))
            said = f"Assumed {minor.name} = {minor.words}. The errors hold that."
        else:
            said = f"Assumed {minor.name} = 0, as it can move no result by {NEGLIGIBLE}σ."
        model = model.with_remarks(note(said))
    if not zero or np.all(data.points.get(QUANTITY, 0)):
        return model
    return model.with_remarks(note(f"Assumed {' = '.join(zero)} = 0."))


def _separates(model: PointModel, minor: str, cells: Assignment) -> bool:
    """Whether each cell that separates the extracted functions also separates ``minor``.

    With the coefficients of a cell scaled to unit length, the determinant of their Gram matrix is
    the squared volume that they span. A further column multiplies it by the squared sine of its
    angle to the others.
    """
    coefficients = coefficients_of(model.data, model.process, [*model.functions, minor])
    design = np.column_stack([*coefficients.values()])[cells.point]
    gram = np.zeros((len(cells.centres), design.shape[1], design.shape[1]))
    np.add.at(gram, cells.cell, design[:, :, None] * design[:, None])
    lengths = np.sqrt(np.diagonal(gram, axis1=1, axis2=2)) + 1e-150
    gram /= lengths[:, :, None] * lengths[:, None]
    without, with_it = np.linalg.det(gram[:, :-1, :-1]), np.linalg.det(gram)
    solved = without > _LEAST_LEVER_ARM**2
    return bool(solved.any() and (with_it > _LEAST_LEVER_ARM**2 * without)[solved].all())
