"""The step that chooses the process, and its coefficients at each point."""

import dataclasses
import re
from collections.abc import Callable

from bayes_sf.data.arguments import Function
from bayes_sf.data.columns import columns_of
from bayes_sf.data.measurements import Measurements
from bayes_sf.errors import InputError, choose
from bayes_sf.physics.kinematics import Columns
from bayes_sf.processes.definitions import Coefficients
from bayes_sf.processes.process import OWN, Process
from bayes_sf.processes.registry import PROCESSES
from bayes_sf.processes.terms import every_column
from bayes_sf.usercode import call_by_name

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
