"""Optimal design: the setting of each run, and its share of the luminosity.

A plan has R runs, each with a setting (a beam energy, or y) and a share. Every run measures every
cell that its acceptance allows. `PlannedExperiment` computes the errors that the χ² fit of such
data would have, as a differentiable function of the plan, and `optimize` descends through that fit.
The command ``design`` reads the `DesignOptions`, calls both, and makes the tables.
"""

import math
from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array, lax

from bayes_sf.array_checks import PyTree
from bayes_sf.data import numbers
from bayes_sf.data.measurements import Arrays, columns_of, require
from bayes_sf.data.reading import read_inputs
from bayes_sf.estimators import chi2
from bayes_sf.estimators.problem import Problem
from bayes_sf.messages import InputError, Remarks, choose
from bayes_sf.options import (
    FUNCTION,
    NUMBERS,
    PAIRS,
    TABLE,
    choice,
    integer,
    listed,
    number,
    pairs,
    parsed,
    repeated,
    text,
)
from bayes_sf.physics.curves import assumed as truths
from bayes_sf.physics.curves.assumed import KnownOptions
from bayes_sf.physics.curves.given import in_card
from bayes_sf.physics.kinematics import ALPHA, GEV2_IN_CM2, fixed_target_s, y_plus
from bayes_sf.physics.terms import coefficients_of, quantities_at
from bayes_sf.preparation import assumptions
from bayes_sf.preparation.assumptions import ProcessReading, choose_functions, known_at
from bayes_sf.preparation.cells import for_process, in_x_if_any, read_centres
from bayes_sf.studies.toys import checked_seed
from bayes_sf.usercode import function_or_word, path_unless_word

Loss = Callable[[Array, Array, Array | float], Array]
"""A function of the settings (R,), the shares (R,) and the width of the acceptance's edges."""
_State = tuple[Array, PyTree]

_SOFT, _SHARP = 0.3, 1e-4
"""The width of the acceptance's edges in ln y, at the first and at the last step of a descent."""
_LEAK = 1e-14
"""A point that is not seen keeps this much of its weight, so that every cell has a finite error."""
_BIN_AREA = (math.log(10) / 5) ** 2
"""The event rate is that of bins with five to a decade in x and in Q²."""
_GEV2_IN_FB = GEV2_IN_CM2 * 1e39
_ANY_Y = 0.01
"""Stands in for the y of the runs while the cells are read. Every x and Q² allows it."""


def _positive(name: str) -> Callable[[tuple[str, ...]], tuple[float, ...]]:
    def parse(entries: tuple[str, ...]) -> tuple[float, ...]:
        values = tuple(numbers.number(item, name) for item in listed(entries))
        if any(value <= 0 for value in values):
            raise InputError(f"{name} must be positive.")
        return values

    return parse


def _fractions(option: str) -> Callable[[tuple[str, ...]], dict[str, float]]:
    def parse(entries: tuple[str, ...]) -> dict[str, float]:
        sizes = {name: numbers.number(size, option) for name, size in pairs(entries, option)}
        if len(sizes) < len(entries):
            raise InputError(f"{option} names a source twice. Rename one.")
        return sizes

    return parse


def _asymmetries(entries: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(choose(name, ("Apa", "Ape"), "asymmetry of a run") for name in listed(entries))


def _cells(given: object) -> pd.DataFrame | None:
    """Read a table of centres, or make one from every pair of some lists."""
    if isinstance(given, Mapping):
        axes = [np.atleast_1d(values).tolist() for values in given.values()]
        given = pd.MultiIndex.from_product(axes, names=list(given)).to_frame(index=False)
    return None if given is None else in_x_if_any(read_centres(given))


class DesignOptions(KnownOptions):
    """Design"""

    process = parsed(
        function_or_word("coefficients"), "A process's name, or FILE.py.", FUNCTION, "nc"
    )
    extract = repeated(listed, "The unknown functions.")
    minimize = text("The function or derived quantity whose error counts.", None)
    truth = parsed(
        truths.parse_truth,
        "The expected functions: [C, alpha, beta, gamma] for each, a table or FILE.py.",
        f"{TABLE} | Callable[..., object]",
        locate=in_card,
    )
    cells = parsed(
        _cells,
        "A table of centres, or lists x and Q2, of which every pair is a cell.",
        TABLE,
        locate=path_unless_word,
    )
    vary = choice(
        ("sqrts", "Elab", "y"), "vary", "What differs between runs: sqrts, Elab or y.", "sqrts"
    )
    start = repeated(_positive("start"), "The setting of each run in the starting plan.", NUMBERS)
    asymmetries = repeated(
        _asymmetries, "For the process asymmetry, what each run measures: Apa or Ape."
    )
    shares = repeated(
        _positive("shares"), "Their shares of the luminosity; equal by default.", NUMBERS
    )
    limits = repeated(_positive("limits"), "The lowest and the highest setting.", NUMBERS)
    acceptance = repeated(
        _positive("acceptance"),
        "The lowest and the highest y that the detector sees.",
        NUMBERS,
        ("0.01", "0.95"),
    )
    luminosity = number(
        "The budget: in 1/fb for the noise 'rate', and otherwise in counts per unit of value.", 1.0
    )
    noise = choice(
        ("constant", "counts", "rate"),
        "noise",
        "A point's variance: 1/L (constant), value/L (counts), or from the NC event rate (rate). "
        "An asymmetry's is (1 − A²) over the counts or the events.",
        "counts",
    )
    uncorrelated = number("A systematic error on each point, as a fraction.", 0.0)
    sources = repeated(
        _fractions("sources"),
        "A normalization common to all runs, as 'NAME=FRACTION'. Repeatable.",
        PAIRS,
    )
    run_sources = repeated(
        _fractions("run_sources"),
        "A normalization that each run has for itself, as 'NAME=FRACTION'. Repeatable.",
        PAIRS,
    )
    set = repeated(
        tuple, "A constant that the process needs, such as 'charge=-1'. Repeatable.", PAIRS
    )
    starts = integer("The number of descents, of which the first begins at the starting plan.", 8)
    steps = integer("Steps in each descent.", 400)
    seed = integer("The seed of the other starts.", 0)


def acceptance(y: Array, low: float, high: float, width: Array | float) -> tuple[Array, Array]:
    """Return the y at which to evaluate each point, and its weight. A ``width`` of 0 is sharp.

    Outside the limits a point sits on the edge and fades with its distance in ln y. It can never
    be worth more than a point inside, but it pulls the optimizer back.
    """
    inside = jnp.clip(y, low, high)
    distance = jnp.abs(jnp.log(y / inside))
    soft = (1 + distance / jnp.where(width > 0, width, 1.0)) ** -2
    return inside, jnp.maximum(jnp.where(width > 0, soft, distance < 1e-12), _LEAK)


def optimize(
    loss: Loss, shares: np.ndarray, options: DesignOptions
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Minimize the loss by Adam (Kingma and Ba, arXiv:1412.6980), while the edges sharpen.

    One descent begins at the starting plan with these ``shares``, and the others at random
    settings. Returns the settings (R,) and the shares (R,) of the best plan met on the way, and
    the loss (starts, steps) of every plan. Both are judged with sharp edges.
    """
    # Optax loads only for the commands that need it.
    import optax

    (low, high), starts, steps = options.limits, options.starts, options.steps
    rng = np.random.default_rng(checked_seed(options.seed))
    first = np.stack([np.log(np.divide(options.start, low)) / np.log(high / low), np.log(shares)])
    others = np.stack([rng.uniform(size=(starts - 1, len(shares)))] * 2, axis=1) * [[1], [0]]
    optimizer = optax.adam(optax.exponential_decay(0.05, steps, 0.01), b2=0.9)

    def plan(point: Array) -> tuple[Array, Array]:
        return low * (high / low) ** point[0], jax.nn.softmax(point[1])

    def step(state: _State, width: Array) -> tuple[_State, tuple[Array, Array]]:
        point, memory = state
        gradient = jax.grad(lambda p: jnp.log(loss(*plan(p), width)))(point)
        update, memory = optimizer.update(jnp.nan_to_num(gradient), memory)
        # Shares are logarithms, and have farther to go than settings between 0 and 1.
        moved = point + update * jnp.array([[1.0], [4.0]])
        moved = moved.at[0].set(jnp.clip(moved[0], 0, 1))
        return (moved, memory), (point, loss(*plan(point), 0.0))

    def descend(point: Array) -> tuple[Array, Array]:
        widths = jnp.asarray(np.geomspace(_SOFT, _SHARP, steps))
        return lax.scan(step, (point, optimizer.init(point)), widths)[1]

    points, history = jax.device_get(jax.jit(jax.vmap(descend))(np.vstack([first[None], others])))
    lowest = np.unravel_index(np.nanargmin(history), history.shape)
    best, share = jax.device_get(plan(points[lowest]))
    order = np.argsort(best)
    return best[order], share[order], history


class PlannedExperiment:
    """The cells, the process and the truth of a design. Its N points are every run in every cell.

    Attributes:
        columns: (N,) each, what the process's coefficients need apart from y.
        truth: (B,) each, the expected functions. Those that are not extracted count as known.
        target: (B,) the true value of the quantity whose error counts.
        slopes: (B, K) its derivatives with respect to the extracted ``functions``.
    """

    def __init__(self, options: DesignOptions) -> None:
        _check(options)
        centres, runs = options.cells, len(options.start)
        assert centres is not None
        assert options.truth is not None
        table = centres.loc[centres.index.repeat(runs)].assign(y=_ANY_Y, value=1.0, error=0.1)
        if options.asymmetries:
            table = table.assign(obs=np.tile(options.asymmetries, len(centres)))
        reading = ProcessReading(set=options.set, process=options.process)
        data = read_inputs([table.reset_index(drop=True)], reading)
        process = assumptions.choose_process(data, options.process)
        centres = for_process(centres, process)
        if options.vary != "y" or options.noise == "rate":
            require(data, "Q2", "a plan of beam energies or event rates")
        if (process.planning.observables is not None) != bool(options.asymmetries):
            raise InputError(
                "process = 'asymmetry' goes with asymmetries, such as ['Apa', 'Ape'], one for "
                "each run."
            )
        known = known_at(data, process, options)
        if options.noise == "rate" and process.planning.rate is None:
            raise InputError(f"The noise 'rate' is not known for {process.name}. Use 'counts'.")
        functions = choose_functions(data, process, options.extract, [])
        at = {str(key): data.points[key].to_numpy()[::runs] for key in centres}
        at |= {} if data.target is None else {"target": np.full(len(centres), data.target)}
        at |= (
            {"charge": data.points["charge"].to_numpy()[::runs]} if "charge" in data.points else {}
        )
        truth = truths.evaluate(options.truth, process, at, options)
        said = truths.remarks(options.truth, process, at, options)
        # A plan has no --select, which these remarks would suggest.
        cut = [
            tuple(w.partition(" To leave them")[0] for w in s) for s in (said.notes, said.warnings)
        ]
        if missing := [name for name in functions if name not in truth]:
            raise InputError(f"The truth lacks {missing[0]}. Add it.")
        if runs < len(functions):
            raise InputError(
                f"{len(functions)} functions need as many runs. Add settings to start."
            )
        coefficients_of(data, process, truth, known)

        at |= {name: values[::runs] for name, values in known.items()}
        at |= {name: values for name, values in truth.items() if name not in functions}
        quantities = quantities_at(process, functions, at)
        name = choose(str(options.minimize), quantities.names, "quantity to minimize")
        values, q = (
            np.stack([truth[each] for each in functions], axis=1),
            quantities.names.index(name),
        )
        target, slopes = quantities.of(values)[:, q], quantities.slopes(values)[:, q]
        if (target == 0).any():
            raise InputError(f"The truth of {name} is 0 in a cell. Give the size that you expect.")
        self.options, self.process, self.functions = options, process, functions
        self.centres, self.truth, self.target, self.slopes = centres, truth, target, slopes
        self.columns: Arrays = {"charge": np.zeros(len(data))} | columns_of(data) | known
        self.remarks = Remarks(*cut)

    def problem(
        self, settings: Array, shares: Array, width: Array | float
    ) -> tuple[Problem, Array]:
        """Return what the plan would measure on average, and each point's acceptance (N,)."""
        options, runs = self.options, len(settings)
        cell, run = np.divmod(np.arange(len(self.columns["x"])), runs)
        low, high = options.acceptance
        y, weight = acceptance(self._y(settings[run]), low, high, width)
        if (highest_y := self.process.planning.highest_y) is not None:
            # Past backward scattering there is no point, whatever the detector sees.
            limit = 0.999 * highest_y(self.columns["x"], self.columns["Q2"])
            y, weight = jnp.minimum(y, limit), weight * jnp.where(y > limit, _LEAK, 1.0)
        coefficients = self.process.coefficients({**self.columns, "y": y})
        ones = jnp.ones_like(y)
        terms = {name: ones * coefficients[name] * each[cell] for name, each in self.truth.items()}
        mean = sum(terms.values(), 0 * ones)
        known = sum((term for name, term in terms.items() if name not in self.functions), 0 * ones)

        variance = self._variance(mean, y) / shares[run] + (options.uncorrelated * mean) ** 2
        shifts = [size * mean for size in options.sources.values()]
        shifts += [
            size * mean * (run == r) for size in options.run_sources.values() for r in range(runs)
        ]
        rows = jnp.stack([coefficients[name] * ones for name in self.functions], axis=1)
        sources = jnp.stack(shifts, axis=1) if shifts else None
        error = jnp.sqrt(variance / weight)
        found = Problem.from_arrays(rows, mean, error, cell, y, sources, offset=known, stiff=False)
        return found, weight

    def _y(self, setting: Array) -> Array:
        """Return y = Q² / (s x) of each point, from the setting (N,) of its run."""
        if self.options.vary == "y":
            return setting
        s = setting**2 if self.options.vary == "sqrts" else fixed_target_s(setting)
        return jnp.asarray(self.columns["Q2"]) / (s * self.columns["x"])

    def _variance(self, mean: Array, y: Array) -> Array:
        """Return each point's variance (N,) if its run had all of the luminosity L.

        That is 1 / L, or the variance of counts: value / L, or (1 − A²) / L for an asymmetry. For
        ``rate`` it is also divided by the events per unit of value, 2πα² Y₊ Δln x Δln Q² / Q².
        """
        noise = self.options.noise
        spread = self.process.planning.spread(mean)
        variance = (1.0 + 0 * mean if noise == "constant" else spread) / self.options.luminosity
        if noise != "rate":
            return variance
        events = 2 * math.pi * ALPHA**2 * y_plus(y) / self.columns["Q2"] * _GEV2_IN_FB * _BIN_AREA
        assert self.process.planning.rate is not None
        return variance / (events * self.process.planning.rate({**self.columns, "y": y}))

    def errors(self, problem: Problem) -> Array:
        """Return the errors (B,) of the chosen quantity: infinite in a cell that is not solved."""
        fit = chi2(problem)
        variance = jnp.einsum("bk,bkl,bl->b", self.slopes, fit.parts.within_cells(), self.slopes)
        return jnp.where(fit.solved, jnp.sqrt(jnp.where(fit.solved, variance, 1.0)), jnp.inf)

    def loss(self, settings: Array, shares: Array, width: Array | float) -> Array:
        """Return the mean of σ / √(σ² + truth²): the relative error, but 1 for a lost cell."""
        errors = self.errors(self.problem(settings, shares, width)[0])
        finite = jnp.where(jnp.isfinite(errors), errors, 1.0)
        relative = finite / jnp.hypot(finite, self.target)
        return jnp.mean(jnp.where(jnp.isfinite(errors), relative, 1.0))

    def expected(self, problem: Problem) -> pd.DataFrame:
        """Make a plain table of a plan's mean values and errors, which can be read and fitted."""
        runs = range(1, len(self.options.start) + 1)
        of_runs = (f"{name} of run {r}" for name in self.options.run_sources for r in runs)
        names = [*self.options.sources, *of_runs]
        observables = self.process.planning.observables
        in_words = set(self.process.needs) - {"x", "Q2", "y"} if observables else set()
        left_out = {"sqrts", "Elab", "transverse", *in_words, *self.process.known}
        table = {k: v for k, v in self.columns.items() if np.any(v) and k not in left_out}
        if observables is not None:
            table |= observables(self.columns)
        elif "transverse" in self.columns and self.columns["transverse"].any():
            table["transverse"] = self.columns["transverse"]
        measured = {"y": problem.abscissa, "value": problem.value, "error": problem.error}
        shifts = {f"{name}_c": each for name, each in zip(names, problem.sources.T, strict=True)}
        return pd.DataFrame({**table, **measured, **shifts})


def _check(options: DesignOptions) -> None:
    """Refuse a design that lacks an option, or whose numbers contradict one another."""
    for name in ("minimize", "truth", "cells", "start", "limits"):
        if (given := getattr(options, name)) is None or (isinstance(given, tuple) and not given):
            raise InputError(f"A design needs {name}. Add it to the card.")
    for name, ends in (("limits", options.limits), ("acceptance", options.acceptance)):
        is_y = name == "acceptance" or options.vary == "y"
        if len(ends) != 2 or ends[0] >= ends[1] or (is_y and ends[1] > 1):
            raise InputError(f"Give {name} as [lowest, highest]; y cannot be above 1.")
    start, (low, high) = options.start, options.limits
    if len(options.shares) not in (0, len(start)) or not low <= min(start) <= max(start) <= high:
        raise InputError("Give start within the limits, and one share for each of its settings.")
    if len(options.asymmetries) not in (0, len(start)):
        raise InputError("Give one of asymmetries for each setting of start.")
    if not options.luminosity > 0 or min(options.starts, options.steps) < 1:
        raise InputError("luminosity, starts and steps must be positive.")
