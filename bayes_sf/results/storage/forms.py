"""The forms of a result, kept in its ``info`` so that they can be evaluated anywhere."""

import json
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bayes_sf.core import expressions
from bayes_sf.core.compiling import run_once
from bayes_sf.core.types import Numbers
from bayes_sf.preparation.shared.constraints import Shared
from bayes_sf.preparation.shared.parameters import Form
from bayes_sf.results.info import FormInfo


def store(shared: Shared) -> list[FormInfo]:
    """One entry for each form, target and charge."""
    entries = []
    for name, group in shared.groups.items():
        for form in group.forms:
            entry = _entry(form, shared.places(name)[form.parameters].tolist())
            if entry["steps"] and not _is_faithful(entry, form, shared):
                entry |= {"steps": "", "obstacle": "its value at one point depends on the others"}
            entries.append(entry)
    return entries


def _is_faithful(entry: FormInfo, form: Form, shared: Shared) -> bool:
    """Whether the steps, which take one point at a time, give what the function gave the fit."""
    centres = shared.setup.centres.iloc[form.cells]
    x, q2 = (centres[key].to_numpy(float) for key in ("x", "Q2"))

    def both(parameters: Array) -> tuple[Array, Array]:
        stored = restore(entry)(jnp.asarray(x), jnp.asarray(q2), parameters)
        return stored, form(x, q2, parameters[np.array(entry["rows"])])

    # Beside the start, where a term may be switched off.
    start = np.asarray(shared.constraints.start)
    stored, given = run_once(jax.jit(both), np.where(start == 0, 1e-2, 1.01 * start))
    return np.allclose(stored, given, rtol=1e-9, atol=0, equal_nan=True)


def _entry(form: Form, rows: list[int]) -> FormInfo:
    entry: FormInfo = {
        "quantity": form.formula.name,
        "family": form.family,
        "variables": sorted(form.formula.variables.values()),
        "rows": rows,
        "steps": "",
        "obstacle": "",
    }
    one_point = np.ones(1)
    try:
        steps = expressions.write_down(form.__call__, one_point, one_point, np.ones(len(rows)))
    except expressions.Unwritable as reason:
        return entry | {"obstacle": str(reason)}
    except Exception:
        # The user's code may fail in any way on other points than those of the fit.
        return entry | {"obstacle": "it needs the data's own values of x and Q2"}
    return entry | {"steps": json.dumps(steps)}


@dataclass(frozen=True)
class Steps:
    """A stored form. Equal ones share their compiled code."""

    text: str
    rows: tuple[int, ...]

    def __call__(self, x: Numbers, q2: Numbers, parameters: Array) -> Array:
        """(M,) from x (M,), Q² (M,) and all of the result's parameters (P,)."""
        steps, own = json.loads(self.text), parameters[np.array(self.rows)]
        return jax.vmap(lambda x, q2: expressions.evaluate(steps, x[None], q2[None], own)[0])(x, q2)


def restore(entry: FormInfo) -> Steps:
    return Steps(entry["steps"], tuple(entry["rows"]))


def obstacle(entry: FormInfo) -> str:
    return entry["obstacle"] and (
        f"The form of {entry['quantity']} could not be stored, as {entry['obstacle']}. Write it in "
        "plain arithmetic on x and Q2, or evaluate it with the table 'parameters'."
    )
