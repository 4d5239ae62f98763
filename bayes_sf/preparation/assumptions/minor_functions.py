"""The step that allows for the functions which are neither extracted by default nor assumed.

Such a function, as FL is for neutrinos, contributes little but is not zero. It is extracted too if
the data separate it. Otherwise it takes its typical size, with an error that spans its range.
"""

import numpy as np

from bayes_sf.data.measurements import Measurements
from bayes_sf.preparation.assumptions.unknowns import AND_THE_REST
from bayes_sf.preparation.cells.assignment import Assignment
from bayes_sf.processes.definitions import Minor
from bayes_sf.processes.process import Unknowns
from bayes_sf.processes.terms import NEGLIGIBLE, coefficients_of, matters, minor_shares
from bayes_sf.remarks import note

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
