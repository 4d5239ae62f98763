"""The forms of a result, kept in its ``info`` so that they can be evaluated anywhere."""

import json
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bayes_sf.errors import InputError
from bayes_sf.preparation.shared.constraints import Shared
from bayes_sf.preparation.shared.parameters import Branch
from bayes_sf.results.info import FormInfo
from bayes_sf.results.storage import expressions


def store(shared: Shared) -> list[FormInfo]:
    """One entry for each form, target and charge."""
    entries = []
    for name, block in shared.blocks.items():
        for branch in block.branches:
            entry = _entry(branch, shared.places(name)[branch.parameters].tolist())
            if entry["steps"] and not _is_faithful(entry, branch, shared):
                entry |= {"steps": "", "obstacle": "its value at one point depends on the others"}
            entries.append(entry)
    return entries


def _is_faithful(entry: FormInfo, branch: Branch, shared: Shared) -> bool:
    """Whether the steps, which take one point at a time, give what the function gave the fit."""
    centres = shared.setup.centres.iloc[branch.cells]
    x, q2 = (centres[key].to_numpy(float) for key in ("x", "Q2"))

    @jax.jit
    def both(parameters: Array) -> tuple[Array, Array]:
        stored = restore(entry)(jnp.asarray(x), jnp.asarray(q2), parameters)
        return stored, branch(x, q2, parameters[np.array(entry["rows"])])

    # Beside the start, where a term may be switched off.
    start = np.asarray(shared.constraints.start)
    stored, given = both(np.where(start == 0, 1e-2, 1.01 * start))
    return np.allclose(stored, given, rtol=1e-9, atol=0, equal_nan=True)


def _entry(branch: Branch, rows: list[int]) -> FormInfo:
    entry: FormInfo = {
        "quantity": branch.formula.name,
        "family": branch.family,
        "variables": sorted(branch.formula.variables.values()),
        "rows": rows,
        "steps": "",
        "obstacle": "",
    }
    one_point = np.ones(1)
    try:
        steps = expressions.write_down(branch.__call__, one_point, one_point, np.ones(len(rows)))
    except expressions.Unwritable as reason:
        return entry | {"obstacle": str(reason)}
    except Exception:
        # The user's code may fail in any way on other points than those of the fit.
        return entry | {"obstacle": "it needs the data's own values of x and Q2"}
    return entry | {"steps": json.dumps(steps)}


def restore(entry: FormInfo) -> Callable[[Array, Array, Array], Array]:
    """The function from x (M,), Q² (M,) and all of the result's parameters (P,) to (M,)."""
    if entry["obstacle"]:
        raise InputError(
            f"The form of {entry['quantity']} could not be stored, as {entry['obstacle']}. Write "
            "it in plain arithmetic on x and Q2, or evaluate it with the table 'parameters'."
        )
    steps, rows = json.loads(entry["steps"]), np.array(entry["rows"])

    def at_one(x: Array, q2: Array, parameters: Array) -> Array:
        return expressions.evaluate(steps, x[None], q2[None], parameters[rows])[0]

    return jax.vmap(at_one, (0, 0, None))
