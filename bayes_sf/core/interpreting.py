"""Running a JAX program in NumPy, where that ends sooner than compiling it would.

A fit with shared parameters takes ten seconds to compile, and then runs once, for milliseconds. In
NumPy the same traced operations take a few tenths of a second, and agree to rounding. A program
that proves long is compiled after all. That is decided by a count of the work and not by the clock,
so that a run can be repeated exactly.
"""

from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache, partial, reduce
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal

from bayes_sf.core import splitmix
from bayes_sf.core.checks import is_concrete
from bayes_sf.core.primitives import operation
from bayes_sf.core.types import Operation, PyTree
from bayes_sf.devices import one_blas_thread

T = TypeVar("T")

# Work is counted in elements of arrays, which take about a nanosecond each.
_TO_CALL, _TO_COMPILE = 3_000, 1_500_000
"""For one operation."""
_PASSES = 10
"""A program with loops runs at least about this many times as long as one pass through it."""
_KEPT = 128
_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr", "custom_vjp_call": "call_jaxpr"}
_UNCHANGED = ("stop_gradient", "optimization_barrier", "copy")
_VIEWS = ("broadcast_in_dim", "reshape", "squeeze", "slice", "transpose", "unstack", "split")
# The last is that of an index's derivative.
_TYPES = ("bool", "int32", "int64", "uint32", "uint64", "float64", str(jax.dtypes.float0))


class _BetterCompiled(Exception):
    pass


def briefly(function: Callable[..., T], *arguments: PyTree, **static: Hashable) -> T:
    """What a jitted function returns, in NumPy arrays. Its static arguments go by keyword."""
    leaves, structure = jax.tree.flatten(arguments)
    if jax.default_backend() == "cpu" and is_concrete(*leaves):
        shapes = tuple(map(jax.typeof, leaves))
        traced, results = _traced(function, structure, shapes, **static)
        if (found := in_numpy(traced).run(leaves)) is not None:
            return jax.tree.unflatten(results, found)
    return jax.device_get(function(*arguments, **static))


@lru_cache(maxsize=_KEPT)
def _traced(
    function: Callable[..., object], structure: PyTree, shapes: PyTree, /, **static: Hashable
) -> tuple[ClosedJaxpr, PyTree]:
    """The program, and the structure of its results."""
    examples = (jax.ShapeDtypeStruct(s.shape, s.dtype, weak_type=s.weak_type) for s in shapes)
    trace = jax.make_jaxpr(partial(function, **static), return_shape=True)
    traced, results = trace(*jax.tree.unflatten(structure, examples))
    return traced, jax.tree.structure(results)


class InNumpy:
    """A traced program, for so many ``calls``."""

    def __init__(self, traced: ClosedJaxpr, calls: int = 1) -> None:
        self._account, self._block = _Account(), None
        self._inputs: PyTree = traced.in_avals
        ends: PyTree = (*traced.in_avals, *traced.out_avals)
        with suppress(_BetterCompiled), np.errstate(all="ignore"):
            block = _Block(traced, self._account)
            work = max(_PASSES, 2 * calls) * self._account.one_pass
            if work <= self._account.compiling and all(str(a.dtype) in _TYPES for a in ends):
                self._block = block

    @property
    def pays(self) -> bool:
        """Whether it is likely to end before a compilation would."""
        return self._block is not None

    def run(self, arguments: Sequence[PyTree]) -> list[np.ndarray] | None:
        """None if the program is better compiled. Once a call has shown that, none is tried."""
        if (block := self._block) is not None:
            self._account.spent = 0
            with suppress(_BetterCompiled), np.errstate(all="ignore"), one_blas_thread():
                found = block(*map(np.asarray, arguments, (each.dtype for each in self._inputs)))
                return [np.array(each, order="C") for each in found]
        self._block = None
        return None


in_numpy = lru_cache(maxsize=_KEPT)(InNumpy)


@dataclass
class _Account:
    """Amounts of work."""

    compiling: int = 0
    one_pass: int = 0
    """Running each of the program's operations once."""
    spent: int = 0
    """In this call."""


class _Step(NamedTuple):
    operation: Operation
    inputs: list[int]
    outputs: list[int] | int
    spent: set[int]
    """The values that no later step needs."""


class _Block:
    """A traced program or a loop's body, as steps that read and write one list of values."""

    def __init__(self, traced: PyTree, account: _Account) -> None:
        self._account, self._work = account, 0
        self._values: list[PyTree] = [None] * len(traced.jaxpr.invars)
        self._seen: dict[Hashable, list[int]] = {}
        """The places of each number and of each operation's results, which a repeat takes too."""
        equations: list[tuple[JaxprEqn, list[int], list[int]]] = []
        self._results = self._inline(traced, range(len(self._values)), equations)
        self._steps: list[_Step] = []
        needed = set(self._results)
        for equation, inputs, outputs in reversed(equations):
            if equation.effects or needed.intersection(outputs):
                self._add(equation, inputs, outputs, {*inputs, *outputs} - needed)
                needed.update(inputs)
        self._steps.reverse()
        account.compiling += _TO_COMPILE * len(self._steps)
        account.one_pass += self._work

    def __call__(self, *arguments: np.ndarray) -> list[np.ndarray]:
        self._account.spent += self._work
        if self._account.spent > self._account.compiling:
            raise _BetterCompiled
        values = [*arguments, *self._values[len(arguments) :]]
        for operate, inputs, outputs, spent in self._steps:
            found = operate(*[values[i] for i in inputs])
            if isinstance(outputs, int):
                values[outputs] = found
            else:
                for i, each in zip(outputs, found, strict=True):
                    values[i] = each
            for i in spent:
                values[i] = None
        return [values[i] for i in self._results]

    def _inline(
        self,
        traced: PyTree,
        arguments: Sequence[int],
        equations: list[tuple[JaxprEqn, list[int], list[int]]],
    ) -> list[int]:
        """List the equations, with those of all that they call; return the results' places."""

        def new(atom: PyTree, value: PyTree = None) -> int:
            dtype = str(atom.aval.dtype)
            known = dtype in _TYPES or (dtype == splitmix.DTYPE and value is None)
            if not known or not is_concrete(value):
                raise _BetterCompiled
            self._values.append(None if value is None else np.asarray(value, atom.aval.dtype))
            return len(self._values) - 1

        def find(atom: PyTree) -> int:
            if not isinstance(atom, Literal):
                return places[atom]
            place = new(atom, atom.val)
            return self._seen.setdefault((atom.aval, self._values[place].tobytes()), [place])[0]

        jaxpr = traced.jaxpr
        places = dict(zip(jaxpr.invars, arguments, strict=True))
        places |= zip(jaxpr.constvars, map(new, jaxpr.constvars, traced.consts), strict=True)
        for equation in jaxpr.eqns:
            name, inputs = equation.primitive.name, [find(atom) for atom in equation.invars]
            if name in _UNCHANGED:
                outputs = inputs
            elif name in _CALLS:
                outputs = self._inline(equation.params[_CALLS[name]], inputs, equations)
            elif (repeat := (name, *inputs, *equation.params.items())) in self._seen:
                outputs = self._seen[repeat]
            else:
                outputs = [new(atom) for atom in equation.outvars]
                if not equation.effects:
                    self._seen[repeat] = outputs
                known = [self._values[i] for i in inputs]
                if name in _CONTROL or equation.effects or any(each is None for each in known):
                    equations.append((equation, inputs, outputs))
                else:
                    # What follows from constants alone is worked out once.
                    self._values[outputs[0] :] = _as_list(equation, _plain(equation)(*known))
            places.update(zip(equation.outvars, outputs, strict=True))
        return [find(atom) for atom in jaxpr.outvars]

    def _add(
        self, equation: JaxprEqn, inputs: list[int], outputs: list[int], spent: set[int]
    ) -> None:
        control = _CONTROL.get(equation.primitive.name)
        used = spent.isdisjoint(outputs[:1])
        operate = control(equation, self._account) if control else _plain(equation, used)
        several = equation.primitive.multiple_results
        self._steps.append(_Step(operate, inputs, outputs if several else outputs[0], spent))
        shapes: PyTree = [atom.aval for atom in equation.outvars]
        copies = equation.primitive.name not in _VIEWS
        self._work += _TO_CALL + copies * sum(shape.size for shape in shapes)


def _plain(equation: JaxprEqn, first_is_used: bool = True) -> Operation:
    if (found := operation(equation, first_is_used)) is None:
        raise _BetterCompiled
    return found


def _as_list(equation: JaxprEqn, found: PyTree) -> list[np.ndarray]:
    return list(found) if equation.primitive.multiple_results else [found]


def _while(equation: JaxprEqn, account: _Account) -> Operation:
    given = equation.params
    goes_on, body = (_Block(given[name], account) for name in ("cond_jaxpr", "body_jaxpr"))
    first, second = given["cond_nconsts"], given["cond_nconsts"] + given["body_nconsts"]
    if given["cond_jaxpr"].out_avals[0].shape:
        # Under vmap each member of the batch stops by itself.
        raise _BetterCompiled

    def run(*arguments: np.ndarray) -> Sequence[np.ndarray]:
        state: Sequence[np.ndarray] = arguments[second:]
        while goes_on(*arguments[:first], *state)[0]:
            state = body(*arguments[first:second], *state)
        return state

    return run


def _scan(equation: JaxprEqn, account: _Account) -> Operation:
    given = equation.params
    traced, body = given["jaxpr"], _Block(given["jaxpr"], account)

    def whole(outside: PyTree, inside: PyTree) -> int:
        """How many values the body sees whole, and not one row at a time. They stand first."""
        return sum(a.aval.shape == b.shape for a, b in zip(outside, inside, strict=True))

    carried = whole(equation.outvars, traced.out_avals)
    fixed = whole(equation.invars, traced.in_avals) - carried
    shapes: PyTree = [atom.aval for atom in equation.outvars[carried:]]
    if any(str(shape.dtype) == splitmix.DTYPE for shape in shapes):
        raise _BetterCompiled

    def run(*arguments: np.ndarray) -> Sequence[np.ndarray]:
        stacks = [np.empty(shape.shape, shape.dtype) for shape in shapes]

        def step(state: Sequence[np.ndarray], i: int) -> Sequence[np.ndarray]:
            row_of_each = (array[i] for array in arguments[fixed + carried :])
            # A new thread has neither setting.
            with np.errstate(all="ignore"), jax.enable_x64(True):
                found = body(*arguments[:fixed], *state, *row_of_each)
            for stack, row in zip(stacks, found[carried:], strict=True):
                stack[i] = row
            return found[:carried]

        rows = range(given["length"])[:: -1 if given["reverse"] else 1]
        if carried or traced.effects:
            state: Sequence[np.ndarray] = arguments[fixed : fixed + carried]
            return [*reduce(step, rows, state), *stacks]
        # No row waits for another. More threads would only wait for Python's lock.
        with ThreadPoolExecutor(2) as pool:
            list(pool.map(partial(step, ()), rows))
        return stacks

    return run


def _cond(equation: JaxprEqn, account: _Account) -> Operation:
    branches = [_Block(branch, account) for branch in equation.params["branches"]]
    return lambda which, *arguments: branches[which](*arguments)


_CONTROL = {"while": _while, "scan": _scan, "cond": _cond}
