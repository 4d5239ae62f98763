"""The errors that a fit or a posterior would have if planned points were added to its data.

`Forecast` predicts the points' means m from the result, with all of its uncertainty, and shrinks
the variance of any quantity q to

    Var(q) − Cov(q, m) (Cov(m) + V)⁻¹ Cov(m, q),

where V is the covariance that the planned points would have. That is exact for a linear Gaussian
model. It is also the mean square error of the best linear estimate, q ≈ w · (measured values), so
in any other model it is at least the variance that one must expect of a new posterior.

Covariances from D draws would make it too small by about M / D, if the points measure M
directions, because the weights w then fit the draws' own noise. So the weights are judged on other
draws than those that gave them (cross-validation). No weights can do better there than the best
ones, so this errs on the large side, by about as much.

Shapes use N for the planned points, n for the quantities, and S for the independent causes of the
result's error, which in a posterior are its draws.
"""

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from bayes_sf.data.measurements import Arrays, Measurements, complete_columns, take
from bayes_sf.messages import InputError, choose
from bayes_sf.physics.kinematics import Column, namespace
from bayes_sf.physics.process import Minor, Process
from bayes_sf.physics.terms import SHIFTS, coefficients_of, every_column, matters, minor_shares
from bayes_sf.preparation.published import quantities
from bayes_sf.preparation.setup import columns_at
from bayes_sf.results.as_curves import ResultCurves
from bayes_sf.uncertain import ASSUMED, evaluated

_STEP = 1e-4
"""The step of the finite differences in each cause of error, in its standard deviations."""
_NEAR, _REACH = 1e-3, 0.05
"""In ln x and in ln Q²: the step that gives the functions' tangents, and how far those hold."""
_FOLDS = 8
"""The parts of the cross-validation. Each is a run of draws, since neighbours are correlated."""


def _minor_functions(curves: ResultCurves, process: Process, data: Measurements) -> list[Minor]:
    """Return the functions, such as xF3, that these cross sections take at their typical size.

    They are those that a new run would treat so. Any other function that the result does not give
    is refused, unless it is a minor one that ``--extract`` has set to zero.
    """
    options, derivation, minors = curves.result.info["options"], curves.result.derivation, []
    known = {name: np.ones(len(data)) for name in derivation.curves}
    coefficients_of(data, process, {*curves.names} & {*process.functions}, known)
    for name in (each for each in process.functions if each not in curves.names):
        minor = next((each for each in process.minor if each.name == name), None)
        if minor is None or name in derivation.functions or "assume" in options:
            raise InputError(
                f"The planned points depend on {name}, which the result does not give. Extract it "
                f"with a --form or a smooth prior, or plan {curves.names[0]} itself, as obs."
            )
        typical, error, leading = minor_shares(data, process, minor)
        is_felt = matters(data, (abs(typical) + abs(error)) / np.where(leading, leading, 1))
        if "..." in str(options.get("extract", "...")) and (is_felt or name in derivation.sources):
            minors.append(minor)
    return minors


class Forecast:
    """The errors that would remain, as a JAX function of the planned errors and kinematics.

    Call it with any of these arrays in place of the planned ones. It works under `jit` and `grad`,
    and returns (n,) the error afterwards in each of the ``rows``.

    - ``error`` (N,): the uncorrelated errors, in the unit of the values.
    - ``sources`` (N, sources): as in ``points.sources``, so fractions where multiplicative.
    - ``y``, ``x``, ``Q2`` (N,): the kinematics. The process's coefficients are exact at any value.
      The structure functions follow their tangents at the planned x and Q², so gradients are exact
      there. Beyond 5 % from those, or above y = 1, the errors are NaN.

    Attributes:
        points: The planned points, as `Measurements`.
        rows: The table of `bayes_sf.impact`, without ``err_after``. `report_on` sets it.
        tangents: For x and Q², each function's derivative by the logarithm, from `find_tangents`.
    """

    def __init__(self, curves: ResultCurves, process: Process, data: Measurements) -> None:
        self._curves, self._process, self.points = curves, process, data
        self._at, self.tangents = every_column(data) | complete_columns(data), dict[str, Arrays]()
        self._kinds = kinds = np.char.replace(quantities(data.points), "/", "_")
        # Of a ratio such as n/p, only F2 is known.
        is_ratio = (np.char.find(self._at.get("target", ""), "/") >= 0) & process.has_isospin
        unknown = ~np.isin(kinds, ["", *curves.names]) | is_ratio & (kinds != "F2")
        data.refuse(unknown, "the result does not give this quantity. Cut it with --select")
        others = take(data, np.flatnonzero(kinds == ""))
        self._minors = _minor_functions(curves, process, others) if len(others) else []
        self._functions = self._stepped(self._at, kinds, self._minors)
        data.refuse(~np.isfinite(self.mean()), "the result has no value here. Cut it with --select")

    def _stepped(self, at: Arrays, kinds: np.ndarray, minors: list[Minor]) -> Arrays:
        """Return each function (1 + S, M): its value, and that after a small step in each cause.

        The entry with the empty name has, in each of the M places, the quantity that ``kinds``
        names. This also sets ``_assumed`` (A, S), how each propagated source follows the causes. A
        minor function that matters for the planned points alone is one more source and cause.
        """
        derivation, places = self._curves.result.derivation, self._curves.places(at)
        layers, sources = self._curves.layers(places, whole=True), derivation.sources
        own = [each.name for each in self._minors if each.name not in sources]
        none = np.zeros((len(sources), layers[self._curves.names[0]].shape[1]))
        self._assumed = block_diag(layers.pop(ASSUMED, none)[:, 1:], np.eye(len(own)))
        steps, widths = np.pad(_STEP * self._assumed.T, ((1, 0), (0, 0))), ((1, len(own)), (0, 0))
        found = {n: each[:, 0] + _STEP * np.pad(each.T[1:], widths) for n, each in layers.items()}
        known, ratios = derivation.known(places), self._curves.result.ratios
        # Where its errors are wide, linear weights can follow only the tangent of a ratio.
        derived = evaluated(derivation.formulas, found, known) if ratios else {}
        found |= {name: np.asarray(derived[name]) for name in derived.keys() & ratios}
        found[""] = np.select([kinds == name for name in found], list(found.values()))
        for name in known.keys() & {*self._process.known}:
            shifts = known.get(name + SHIFTS, np.zeros((len(places), len(sources))))
            found[name] = known[name] + steps[:, : len(sources)] @ shifts.T
        for minor in minors:
            typical, error = np.nan_to_num(minor.size(at))
            step = steps[:, [[*sources, *own].index(minor.name)]]
            found[minor.name] = found[minor.leading] * (typical + error * step)
        return found

    def report_on(self, rows: pd.DataFrame) -> None:
        """Choose the quantities, by a table with x, Q2, any target, ``quantity`` and ``err``."""
        self.rows, q = rows, self._stepped(columns_at(rows, None), rows["quantity"].to_numpy(), [])
        self._shifts = shifts = q[""][1:] - q[""][0]
        # The tangent of a ratio may vary less than the ratio, which must not pass for a gain.
        shifts *= np.maximum(rows["err"].to_numpy() / np.linalg.norm(shifts, axis=0), 1 / _STEP)

    def find_tangents(self) -> None:
        """Find the functions' slopes in ln x and ln Q² at the points, by central differences."""
        for key in self._at.keys() & {"x", "Q2"} & {*self._curves.result.process.cell_keys}:
            moved = (self._at | {key: self._at[key] * np.exp(step)} for step in (_NEAR, -_NEAR))
            up, down = (self._stepped(at, self._kinds, self._minors) for at in moved)
            self.tangents[key] = {name: (up[name] - down[name]) / (2 * _NEAR) for name in up}

    def _means(self, kinematics: dict[str, Column]) -> Column:
        """Return (1 + S, N) the points' means, and those after a small step in each cause."""
        xp, functions, process = namespace(*kinematics.values()), self._functions, self._process
        for key, given in kinematics.items():
            if choose(key, sorted({*self.tangents, "y"}), "kinematic variable") in self.tangents:
                step, slopes = xp.log(given / self._at[key]), self.tangents[key]
                step = xp.where(abs(step) < _REACH, step, np.nan)
                functions = {name: each + step * slopes[name] for name, each in functions.items()}
        at = {str(process.sign): np.ones(len(self.points))} | self._at | kinematics
        # What a published point lacks, such as y, must be finite, or it would spoil a gradient.
        at = {k: xp.where(v == v, v, 0.5) for k, v in at.items() if k not in ("target", "quantity")}
        at |= {name: functions[name] for name in functions.keys() & {*process.known}}
        factors = process.coefficients(at) if "" in self._kinds else {}
        mean = sum(factors[name] * functions[name] for name in factors if name in functions)
        return xp.where(
            self._kinds != "", functions[""], xp.where(at.get("y", 0) > 1, np.nan, mean)
        )

    def mean(self, **kinematics: Column) -> Column:
        """Return (N,) what the points would measure, at any of ``y``, ``x`` and ``Q2``."""
        return self._means(kinematics)[0]

    def __call__(self, **changed: Column) -> Column:
        return self.bounds(**changed)[1]

    def bounds(self, **changed: Column) -> tuple[Column, Column]:
        """Return the errors (n,) by the plain formula, and by cross-validation.

        For a fit they are equal. For a posterior, the truth lies about halfway between them.
        """
        xp, data, q = namespace(*changed.values()), self.points, self._shifts
        error, sources = changed.pop("error", data.error), changed.pop("sources", data.sources)
        means, inverse = self._means(changed), np.linalg.pinv(self._assumed.T)
        m = (means[1:] - means[0]) / _STEP
        shifts = sources * xp.where(data.multiplicative, means[:1].T, 1)
        # The floor keeps the matrix regular where a point has no error of its own.
        own = xp.diag(error**2 + 1e-12 * (m**2).sum(axis=0))
        own += 0 if data.covariance is None else data.covariance
        # No fit weighs a propagated source, old or planned, but the errors hold it.
        weighed = own + (shifts * ~np.isin(data.source_names, data.propagated)) @ shifts.T
        m_fit, q_fit = (each - self._assumed.T @ (inverse @ each) for each in (m, q))
        noise, gram, across = own + shifts @ shifts.T, m_fit.T @ m_fit, m_fit.T @ q_fit

        def missed(judged: np.ndarray, left_out: np.ndarray) -> Column:
            """Return some causes' share of the variance, with weights that have not seen others."""
            part, share = m_fit[left_out].T, 1 - len(left_out) / len(q)
            matrix = gram - part @ part.T + share * weighed
            w = xp.linalg.solve(matrix, across - part @ q_fit[left_out])
            of_noise = len(judged) / len(q) * (w * (noise @ w)).sum(axis=0)
            return ((q[judged] - m[judged] @ w) ** 2).sum(axis=0) + of_noise

        plain = missed(causes := np.arange(len(q)), causes[:0])
        folds = np.array_split(causes, _FOLDS) if self._curves.result.kind == "sample" else []
        validated = sum(missed(fold, fold) for fold in folds) if folds else plain
        # An error grows only through propagated sources, and then the plain formula shows it too.
        most = self.rows["err"].to_numpy() ** 2 * xp.maximum(plain / (q**2).sum(axis=0), 1)
        return plain**0.5, xp.minimum(validated, most) ** 0.5
