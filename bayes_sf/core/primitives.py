"""What JAX's commonest operations do, in NumPy. `core.interpreting` runs programs with them.

Every other operation goes to JAX, and so does any case in which the two libraries could differ,
such as an index out of range, a division of integers, or a factorization that fails.
"""

import math
from collections.abc import Sequence
from functools import partial

import jax
import numpy as np
from jax.extend.core import JaxprEqn
from numpy.lib.stride_tricks import sliding_window_view

from bayes_sf.core import splitmix
from bayes_sf.core.factorizations import factorization
from bayes_sf.core.types import Operation, PyTree

_ELEMENTWISE: dict[str, Operation] = {
    **{"add": np.add, "add_any": np.add, "sub": np.subtract, "mul": np.multiply},
    **{"neg": np.negative, "abs": np.abs, "max": np.maximum, "min": np.minimum},
    **{"eq": np.equal, "ne": np.not_equal, "lt": np.less, "le": np.less_equal},
    **{"gt": np.greater, "ge": np.greater_equal, "is_finite": np.isfinite},
    **{"and": np.bitwise_and, "or": np.bitwise_or, "not": np.invert, "square": np.square},
    **{"xor": np.bitwise_xor, "clamp": lambda low, array, high: np.clip(array, low, high)},
}
_OF_REALS: dict[str, Operation] = {
    **{"div": np.divide, "pow": np.power, "sqrt": np.sqrt, "exp": np.exp, "expm1": np.expm1},
    **{"log": np.log, "log1p": np.log1p, "sin": np.sin, "cos": np.cos, "tanh": np.tanh},
    **{"floor": np.floor, "ceil": np.ceil, "sign": np.sign, "nextafter": np.nextafter},
    "rsqrt": lambda array: 1 / np.sqrt(array),
}
_IN_SCIPY = {
    **{"erf": "erf", "erfc": "erfc", "erf_inv": "erfinv"},
    **{"lgamma": "gammaln", "logistic": "expit"},
}
_REDUCTIONS: dict[str, np.ufunc] = {
    **{"reduce_sum": np.add, "reduce_max": np.maximum, "reduce_min": np.minimum},
    **{"reduce_or": np.bitwise_or, "reduce_and": np.bitwise_and, "reduce_prod": np.multiply},
}


def operation(equation: JaxprEqn, first_is_used: bool = True) -> Operation | None:
    """None for one on random keys that only JAX knows. A result that is not used may be None."""
    name, given = equation.primitive.name, equation.params
    if name.startswith("random_"):
        draw = splitmix.in_numpy(name, given)
        several = equation.primitive.multiple_results
        return (lambda *arrays: [draw(*arrays)]) if draw and several else draw
    inputs: PyTree = [each.aval for each in equation.invars]
    result: PyTree = equation.outvars[0].aval if equation.outvars else None
    in_jax = partial(_in_jax, equation)
    same_type = bool(inputs and result) and inputs[0].dtype == result.dtype
    if name in ("add", "mul") and same_type and _has_short_rows(result.shape, inputs):
        return partial(_ELEMENTWISE[name], order="F")
    if name in _ELEMENTWISE and (same_type or result.dtype == bool):
        return _ELEMENTWISE[name]
    if name in _OF_REALS and same_type and result.dtype == float:
        return _OF_REALS[name]
    if name in _IN_SCIPY and same_type and result.dtype == float:
        from scipy import special

        return getattr(special, _IN_SCIPY[name])
    if name in _REDUCTIONS and (inputs[0].size or name not in ("reduce_max", "reduce_min")):
        return partial(_REDUCTIONS[name].reduce, axis=tuple(given["axes"]), dtype=result.dtype)
    match name:
        case "convert_element_type" if inputs[0].dtype != float or result.dtype.kind in "bf":
            return lambda array: array.astype(result.dtype, copy=False)
        case "bitcast_convert_type" if inputs[0].shape == result.shape:
            return lambda array: array.view(result.dtype)
        case "shift_right_logical" if result.dtype.kind == "u":
            return np.right_shift
        case "integer_pow" if result.dtype == float:
            return lambda array: array ** given["y"]
        case "select_n" if inputs[0].dtype == bool and len(inputs) == 3:
            return lambda which, no, yes: np.where(which, yes, no)
        case "select_n":
            return lambda which, *cases: np.choose(np.clip(which, 0, len(cases) - 1), cases)
        case "tile":
            return lambda array: np.tile(array, given["reps"])
        case "iota":
            return lambda: np.indices(result.shape, result.dtype)[given["dimension"]]
        case "broadcast_in_dim":
            sizes = dict(zip(given["broadcast_dimensions"], inputs[0].shape, strict=True))
            shape = tuple(sizes.get(axis, 1) for axis in range(result.ndim))
            if shape == result.shape:
                return lambda array: array.reshape(shape)
            return lambda array: np.broadcast_to(array.reshape(shape), result.shape)
        case "reshape" if given["dimensions"] is not None:
            return lambda array: array.transpose(given["dimensions"]).reshape(result.shape)
        case "reshape" | "squeeze":
            return lambda array: array.reshape(result.shape)
        case "rev":
            return lambda array: np.flip(array, given["dimensions"])
        case "transpose":
            return lambda array: array.transpose(given["permutation"])
        case "slice":
            strides = given["strides"] or [1] * result.ndim
            part = tuple(map(slice, given["start_indices"], given["limit_indices"], strides))
            return lambda array: array[part]
        case "concatenate":
            return lambda *arrays: np.concatenate(arrays, given["dimension"])
        case "stack":
            return lambda *arrays: np.stack(arrays, given["axis"])
        case "unstack":
            return lambda array: list(np.moveaxis(array, given["axis"], 0))
        case "split":
            return lambda array: np.split(array, np.cumsum(given["sizes"])[:-1], given["axis"])
        case "pad" if all(min(each) >= 0 for each in given["padding_config"]):
            return partial(_pad, given["padding_config"], result.shape)
        case "dynamic_slice":
            return partial(_dynamic_slice, result.shape)
        case "dot_general" if all(each.dtype == float for each in (*inputs, result)):
            return _dot(given["dimension_numbers"], inputs[0].shape, inputs[1].shape, result.shape)
        case "gather" if _takes_rows(inputs[0].shape, result.ndim, **given):
            return partial(_rows, in_jax)
        case "gather" if inputs[0].size:
            return partial(_gather, in_jax, given["dimension_numbers"], given["slice_sizes"])
        case "scatter" | "scatter-add" if inputs[0].size:
            return partial(_scatter, in_jax, given["dimension_numbers"], name == "scatter-add")
        case "cumsum" if not given["reverse"]:
            return lambda array: array.cumsum(given["axis"], result.dtype)
        case "argmax":
            return lambda array: array.argmax(*given["axes"]).astype(result.dtype)
        case "platform_index":
            fitting = (each is None or "cpu" in each for each in given["platforms"])
            return partial(np.array, list(fitting).index(True), result.dtype)
    if any(str(each.dtype) == splitmix.DTYPE for each in inputs):
        return None
    return (same_type and factorization(name, given, first_is_used, in_jax)) or in_jax


def _has_short_rows(shape: tuple[int, ...], inputs: PyTree) -> bool:
    """NumPy would broadcast these a few numbers at a time, unless it runs along the first axis."""
    return len(shape) > 2 and shape[-1] <= 4 < shape[0] and inputs[0].shape != inputs[1].shape


def _in_jax(equation: JaxprEqn, *arrays: np.ndarray) -> PyTree:
    """This compiles the one operation, once for each shape."""
    with jax.ensure_compile_time_eval():
        return jax.tree.map(np.asarray, equation.primitive.bind(*arrays, **equation.params))


def _pad(
    widths: Sequence[tuple[int, int, int]],
    shape: tuple[int, ...],
    array: np.ndarray,
    fill: np.ndarray,
) -> np.ndarray:
    """Each axis has a width before, after, and between its elements."""
    result = np.full(shape, fill)
    places = zip(widths, shape, strict=True)
    result[tuple(slice(low, size - high, gap + 1) for (low, high, gap), size in places)] = array
    return result


def _dynamic_slice(shape: tuple[int, ...], array: np.ndarray, *starts: np.ndarray) -> np.ndarray:
    """A slice that would reach outside is moved back in."""
    first = np.clip(np.array(starts, int), 0, np.subtract(array.shape, shape))
    return array[tuple(map(slice, first, first + shape))]


def _dot(
    axes: PyTree, left: tuple[int, ...], right: tuple[int, ...], result: tuple[int, ...]
) -> Operation:
    """As a product of two stacks of matrices, for arrays of these shapes."""

    def as_matrices(shape: tuple[int, ...], summed: PyTree, stacked: PyTree) -> Operation:
        kept = [axis for axis in range(len(shape)) if axis not in (*summed, *stacked)]
        sizes = [math.prod(shape[axis] for axis in group) for group in (stacked, kept, summed)]
        return lambda array: array.transpose((*stacked, *kept, *summed)).reshape(sizes)

    first, second = map(as_matrices, (left, right), *axes)
    return lambda a, b: (first(a) @ second(b).swapaxes(1, 2)).reshape(result)


def _takes_rows(shape: tuple[int, ...], rank: int, **given: PyTree) -> bool:
    """Whether a gather is ``array[index]``, as most are."""
    axes = tuple(range(rank - len(shape) + 1, rank)), (0,), (0,), (), ()
    return given["dimension_numbers"] == axes and given["slice_sizes"] == (1, *shape[1:])


def _rows(in_jax: Operation, array: np.ndarray, starts: np.ndarray) -> np.ndarray:
    inside = starts.size and starts.min() >= 0 and starts.max() < len(array)
    return array.take(starts[..., 0], axis=0) if inside else in_jax(array, starts)


def _gather(
    in_jax: Operation, axes: PyTree, window: Sequence[int], array: np.ndarray, starts: np.ndarray
) -> np.ndarray:
    found = _windows(array, starts, window, *axes)
    return in_jax(array, starts) if found is None else found


def _scatter(
    in_jax: Operation,
    axes: PyTree,
    adds: bool,
    array: np.ndarray,
    starts: np.ndarray,
    updates: np.ndarray,
) -> np.ndarray:
    """The updates go to the places that a gather would take them from."""
    sizes = (updates.shape[axis] for axis in axes.update_window_dims)
    dropped = (*axes.inserted_window_dims, *axes.operand_batching_dims)
    window = [1 if axis in dropped else next(sizes) for axis in range(array.ndim)]
    places = _windows(np.arange(array.size).reshape(array.shape), starts, window, *axes)
    if places is None:
        return in_jax(array, starts, updates)
    flat = array.flatten()
    if adds:
        np.add.at(flat, places.ravel(), updates.ravel())
    else:
        flat[places] = updates
    return flat.reshape(array.shape)


def _windows(
    array: np.ndarray,
    starts: np.ndarray,
    window: Sequence[int],
    placed: Sequence[int],
    dropped: Sequence[int],
    indexed: Sequence[int],
    batched: Sequence[int],
    batched_in_starts: Sequence[int],
) -> np.ndarray | None:
    """The parts of shape ``window`` that begin at ``starts`` (..., I); None if one reaches outside.

    The last five arguments are the fields of `jax.lax.GatherDimensionNumbers`.
    """
    batch = starts.shape[:-1]
    first = dict(zip(indexed, np.moveaxis(starts, -1, 0), strict=True))
    if any(
        ((at < 0) | (at > array.shape[axis] - window[axis])).any() for axis, at in first.items()
    ):
        return None
    first |= {a: np.indices(batch)[b] for a, b in zip(batched, batched_in_starts, strict=True)}
    corners = tuple(first.get(axis, np.zeros(batch, int)) for axis in range(array.ndim))
    kept = [size for axis, size in enumerate(window) if axis not in (*dropped, *batched)]
    found = sliding_window_view(array, tuple(window))[corners].reshape((*batch, *kept))
    return np.moveaxis(found, range(len(batch), found.ndim), placed)
