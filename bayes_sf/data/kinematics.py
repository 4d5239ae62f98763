"""Finding x, Q² and y from any sufficient set of variables, and checking the rest against them.

Experiments print different variables: beam and scattered energies, an angle, W², ν or ε. `solve`
applies the relations of deep-inelastic kinematics until x, Q² and y are known. `complete` does so
for a draft, checks every range, and compares the variables that were not needed with what x, Q² and
y imply, which finds wrong units and mislabelled columns.
"""

import inspect
from collections.abc import Callable, Iterator

import numpy as np

from bayes_sf.data import names
from bayes_sf.data.draft import Draft
from bayes_sf.data.measurements import Arrays
from bayes_sf.data.numbers import as_printed, steps
from bayes_sf.physics.kinematics import MASS as M
from bayes_sf.physics.kinematics import (
    backward_y,
    elastic_weights,
    epsilon,
    fixed_target_s,
    gamma2,
    per_reduced_elastic,
    y_plus,
)

Spare = tuple[str, np.ndarray, np.ndarray, np.ndarray]
"""A variable that is not needed to fix x, Q² and y: its symbol, its (N,) printed values, those that
the other kinematics imply, and their difference divided by what rounding explains."""
_WANTED = ("x", "Q2", "y")


def _y_from_energy(epsilon: np.ndarray, Elab: np.ndarray, Q2: np.ndarray) -> np.ndarray:
    """Solve (1 − ε) Ỹ = (1 + γ²) y² for y, with γ² y² = Q²/E²."""
    rest = (1 - epsilon) * 2 - Q2 / Elab**2 * (1 + epsilon) / 2
    return np.asarray(rest / (1 - epsilon + np.sqrt((1 - epsilon) ** 2 + epsilon * rest)))


def _y_from_x(epsilon: np.ndarray, Elab: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Solve (1 − ε) Ỹ = (1 + γ²) y² for y, with γ² y² = 2 M x y / E."""
    half = 1 - epsilon + M * x / Elab * (1 + epsilon) / 2
    return np.asarray(2 * (1 - epsilon) / (half + np.sqrt(half**2 + 2 * epsilon * (1 - epsilon))))


# Each relation gives one variable from those that its arguments name, the most direct first.
# sin2 is sin²(θ/2) and g2 is γ² = Q²/ν². Elab is on a target at rest.
_RELATIONS: tuple[tuple[str, Callable[..., np.ndarray]], ...] = (
    ("x", lambda Q2, s, y: Q2 / (s * y)),
    ("Q2", lambda s, x, y: s * x * y),
    ("y", lambda Q2, s, x: Q2 / (s * x)),
    ("x", lambda Q2, W2: Q2 / (W2 - M**2 + Q2)),
    ("Q2", lambda x, W2: (W2 - M**2) * x / (1 - x)),
    ("Q2", lambda s, y, W2: s * y + M**2 - W2),
    ("Q2", lambda Elab, Eprime, sin2: 4 * Elab * Eprime * sin2),
    ("y", lambda Elab, Eprime: 1 - Eprime / Elab),
    ("y", lambda nu, Elab: nu / Elab),
    ("x", lambda Q2, nu: Q2 / (2 * M * nu)),
    ("Q2", lambda x, nu: 2 * M * nu * x),
    ("Q2", lambda W2, nu: M**2 + 2 * M * nu - W2),
    ("nu", lambda x, Q2: Q2 / (2 * M * x)),
    ("g2", lambda x, Q2: gamma2(x, Q2)),
    ("s", lambda Elab: fixed_target_s(Elab)),
    ("Elab", lambda Eprime, nu: Eprime + nu),
    ("Elab", lambda Eprime, y: Eprime / (1 - y)),
    ("Elab", lambda nu, y: nu / y),
    ("y", lambda epsilon, g2: 2 / (1 + np.sqrt((1 + g2) * (1 + epsilon) / (1 - epsilon)))),
    ("Eprime", lambda Elab, Q2, sin2: Q2 / (4 * Elab * sin2)),
    ("Eprime", lambda Elab, x, sin2: Elab / (1 + 2 * Elab * sin2 / (M * x))),
    ("Eprime", lambda Elab, W2, sin2: (M**2 + 2 * M * Elab - W2) / (2 * M + 4 * Elab * sin2)),
    ("Elab", lambda Eprime, Q2, sin2: Q2 / (4 * Eprime * sin2)),
    ("Elab", lambda Eprime, x, sin2: Eprime / (1 - 2 * Eprime * sin2 / (M * x))),
    ("Elab", lambda Eprime, W2, sin2: (W2 - M**2 + 2 * M * Eprime) / (2 * M - 4 * Eprime * sin2)),
    ("Elab", lambda nu, Q2, sin2: (nu + np.sqrt(nu**2 + Q2 / sin2)) / 2),
    ("y", _y_from_energy),
    ("y", _y_from_x),
    ("g2", lambda y, sin2: 4 * (1 - y) * sin2 / y**2),
    ("g2", lambda epsilon, y: 2 * ((1 - epsilon) * y_plus(y) / y**2 - 1) / (1 + epsilon)),
    ("g2", lambda epsilon, sin2: 1 / ((1 / epsilon - 1) * (1 - sin2) / (2 * sin2) - 1)),
    ("Q2", lambda g2, x: 4 * M**2 * x**2 / g2),
    ("Q2", lambda g2, nu: g2 * nu**2),
    ("Q2", lambda g2, y, Elab: g2 * (y * Elab) ** 2),
    ("nu", lambda g2, Q2: np.sqrt(Q2 / g2)),
)


def _q2_at_angle(Elab: np.ndarray, sin2: np.ndarray, m: np.ndarray) -> np.ndarray:
    """Find Q² from the conservation of four-momentum, for elastic scattering with a mass m."""
    cos, p2 = 1 - 2 * sin2, Elab**2 - m**2
    above = (Elab + M) * (M * Elab + m**2) + p2 * cos * np.sqrt(M**2 - m**2 * (1 - cos**2))
    return np.asarray(2 * M * (Elab - above / ((Elab + M) ** 2 - p2 * cos**2)))


def _y_at_angle(Q2: np.ndarray, sin2: np.ndarray, m: np.ndarray) -> np.ndarray:
    """Solve Q²/2 = E E′ − m² − p p′ cos θ for E E′, and that for the y of elastic scattering."""
    cos, r2 = 1 - 2 * sin2, (m / M) ** 2
    product = m**2 + Q2 / 2 * (1 + r2 * cos**2) / (1 - cos * np.sqrt(1 - r2 * (1 - cos**2)))
    return np.asarray(2 / (1 + np.sqrt(1 + product * (4 * M / Q2) ** 2)))


def _y_at_epsilon(Q2: np.ndarray, epsilon: np.ndarray, m: np.ndarray) -> np.ndarray:
    """Solve ε = A / T for y, with the weights of `elastic_weights`."""
    electric = epsilon / (1 - epsilon) * (2 + Q2 / (2 * M**2)) * (Q2 - 2 * m**2)
    return np.asarray(2 / (1 + np.sqrt(1 + (Q2 + electric) * (2 * M / Q2) ** 2)))


# These hold for elastic scattering of a lepton of mass m. ε comes last, as papers differ on it.
_WITH_MASS: tuple[tuple[str, Callable[..., np.ndarray]], ...] = (
    ("y", lambda Q2, Elab: Q2 / (2 * M * Elab)),
    ("Q2", _q2_at_angle),
    ("Q2", lambda Elab, Eprime: 2 * M * (Elab - Eprime)),
    ("y", _y_at_angle),
    ("y", lambda Q2, Eprime: Q2 / (Q2 + 2 * M * Eprime)),
    ("y", _y_at_epsilon),
)
_STEPS, _STEPS_WITH_MASS = (
    [(role, rule, tuple(inspect.signature(rule).parameters)) for role, rule in relations]
    for relations in (_RELATIONS, _WITH_MASS)
)

_POSITIVE = (lambda v: (v > 0) & np.isfinite(v), "positive")
_SIGN = (lambda v: np.abs(v) == 1, "+1 or -1")
_FLAG = (lambda v: (v == 0) | (v == 1), "0 or 1")
_RANGES = {
    "Elab": _POSITIVE,
    "sqrts": _POSITIVE,
    "x": _POSITIVE,
    "Q2": _POSITIVE,
    "y": (lambda v: (v > 0) & (v <= 1), "above 0 and at most 1"),
    "lepton_mass": (lambda v: (v >= 0) & (v < M), "in GeV, from 0 to below the proton's mass"),
    "exposure": _POSITIVE,
    "unpolarized": _POSITIVE,
    "charge": _SIGN,
    "helicity": _SIGN,
    "spin": _SIGN,
    "transverse": _FLAG,
    "massless": _FLAG,
    "asymmetry_kind": (lambda v: np.isin(v, range(4)), "0, 1, 2 or 3"),
}
_LARGEST_X = {"": 1, "p": 1, "n": 1, "d": 2, "he3": 3}
"""x is per nucleon, so it reaches the mass number."""
_HEAVIEST = 300
_ELASTIC_SLACK = 0.02
"""The share of dσ/dΩ that the rounding of printed kinematics can explain."""
_FAR, _FAR_IN_WIDE_BINS = 10 / 3, 10.0
"""The largest accepted disagreement, in multiples of what rounding explains (3 % of y). A nominal
beam energy or averaging over a bin cannot explain more. Asymmetries are measured in wider bins than
cross sections.
"""


def complete(draft: Draft, targets: np.ndarray) -> tuple[Arrays, np.ndarray]:
    """Give the (N,) kinematic columns of a draft's rows, whose (N,) ``targets`` limit x.

    Also returns (N,) the refusal of each row whose variables are far from agreeing, and NaN for the
    others. It is raised only after the cuts, in `screening`. A small disagreement becomes a note in
    the draft.
    """
    printed = {
        role: as_printed(values) if role in _WANTED or role in ("Elab", "sqrts", "W2") else values
        for role, values in draft.kinematics.items()
    }
    if "W" in printed:
        printed.setdefault("W2", printed["W"] ** 2)
    is_elastic, mass = draft.process == "elastic", np.nan_to_num(draft.kinematic("lepton_mass"))
    if not is_elastic:
        printed.pop("lepton_mass", None)
    elif any(role == "Elab" and "plab" in names.squeeze(name) for name, role in draft.columns):
        printed["Elab"] = np.hypot(printed["Elab"], mass)
    given = _usable(printed, draft.process == "neutrino", draft.asymmetry) | {"m": mass}
    solved = _solve_elastic(draft, given) if is_elastic else solve(given, draft.keep)
    columns = {role: values for role, values in printed.items() if role not in names.AUXILIARY}
    columns |= {role: solved[role] for role in _WANTED if role in solved}
    # A published quantity may be an average over beam energies, so its y only serves cuts.
    is_averaged = (draft.quantity > 0) & ~np.isnan(draft.kinematic("x") + draft.kinematic("Q2"))
    if "y" in columns:
        columns["y"] = np.where(is_averaged & ~_RANGES["y"][0](columns["y"]), np.nan, columns["y"])
    lacks_q2 = draft.keep & (draft.quantity > 0) & np.isnan(columns.get("Q2", np.nan))
    draft.refuse(lacks_q2, "a structure function needs Q2. Add the column, or give --set Q2=GEV2")
    _check_ranges(draft, columns, printed)
    _check_x(draft, columns.get("x", np.full(len(targets), np.nan)), targets)
    refusals = np.full(len(targets), np.nan, object)
    used = "the first two of Q2, epsilon, Elab and theta" if is_elastic else "x, Q² and y"
    compare = _spare_in_elastic if is_elastic else _spare_variables
    for symbol, shown, implied, excess in compare(draft, given, solved):
        # xFitter and HEPData give one √s for a table, which may hold several energies.
        is_nominal = (
            symbol == "y" and draft.format in ("xFitter", "HEPData") and "Elab" not in given
        )
        limit = np.inf if is_nominal else _FAR_IN_WIDE_BINS if draft.asymmetry else _FAR
        excess = np.where(is_averaged & (symbol not in ("W²", "ν")), 0, excess)
        far = draft.keep & (excess > limit)
        if not len(odd := np.flatnonzero(far if far.any() else draft.keep & (excess > 1))):
            continue
        words = (
            f"{draft.place(odd[0])}: {symbol} is {shown[odd[0]]:.4g}, but the other kinematics "
            f"give {implied[odd[0]]:.4g}. {len(odd)} rows are at odds"
        )
        refusals[far] = (
            f"{words}. Correct the units, cut those rows, or leave out the wrong column with "
            f"--column NAME=ignore. To use {used} as they are, give --accept kinematics."
        )
        if not far.any():
            draft.notes.append(f"{words}; {used} are used.")
    return columns, refusals


def _solve_elastic(draft: Draft, given: Arrays) -> Arrays:
    """Find Q² and y from any two variables. Q² and ε go first, as tables quote values at them."""
    keep = draft.keep
    nominal = solve({role: given[role] for role in (*_WANTED, "epsilon") if role in given}, keep)
    nominal = {role: nominal[role] for role in _WANTED if role in nominal}
    solved = _with_mass(solve(given | nominal, keep), given, keep)
    q2, y = (solved.get(role, np.full(len(keep), np.nan)) for role in ("Q2", "y"))
    # At 180° the lepton's mass multiplies γ² by 1 + 4m² (1 + τ)/Q².
    highest = backward_y(np.sqrt(1 + given["m"] ** 2 * (4 / q2 + 1 / M**2)), q2)
    impossible = keep & ~((q2 > 0) & (y > 0) & (y <= highest * (1 + 1e-9)))
    draft.refuse(
        impossible & (given["m"] > 0),
        "with the lepton's mass, elastic scattering needs two of Elab, theta and Q2, at an angle "
        "up to 180°. Elab is the total energy: name a column of momenta plab. Check them and "
        "their units, and that lepton_mass is in GeV",
    )
    draft.refuse(
        impossible,
        "elastic scattering needs two of Elab, theta, Q2 and epsilon, with 0 ≤ ε < 1 and an angle "
        "up to 180°. Check them and their units, or name a column as in --column NAME=Elab",
    )
    return solved


def _with_mass(massless: Arrays, given: Arrays, rows: np.ndarray) -> Arrays:
    """Find Q² and y anew in the rows whose lepton has a mass."""
    heavy = given["m"] > 0
    exact = solve(given, rows & heavy, with_mass=True)
    found = {k: np.where(heavy, exact.get(k, np.nan), massless.get(k, np.nan)) for k in _WANTED}
    return massless | found


def _spare_in_elastic(draft: Draft, given: Arrays, solved: Arrays) -> Iterator[Spare]:
    """Compare the ε that each spare variable gives with ours, by what it would do to dσ/dΩ."""
    x, q2, y = (solved[role] for role in _WANTED)
    for role, name in {"Elab": "Elab", "sin2": "theta", "Eprime": "Eprime"}.items():
        if role in given:
            pair = {"x": x, "Q2": q2, "m": given["m"], role: given[role]}
            other = _with_mass(solve(pair, draft.keep), pair, draft.keep)["y"]
            theirs, ours = (per_reduced_elastic(q2, each, given["m"]) for each in (other, y))
            shown, implied = (np.divide(*elastic_weights(q2, v, given["m"])) for v in (other, y))
            yield f"ε from {name}", shown, implied, np.abs(theirs / ours - 1) / _ELASTIC_SLACK


def fixed_by(printed: Arrays) -> set[str]:
    """Which of x, Q² and y these variables give."""
    if not printed:
        return set()
    squared = {"W2": printed["W"] ** 2} if "W" in printed else {}
    rows = np.ones(len(next(iter(printed.values()))), bool)
    return solve(_usable(squared | printed, False, False), rows).keys() & set(_WANTED)


def _usable(printed: Arrays, neutrino: bool, asymmetry: bool) -> Arrays:
    """Translate printed variables to those of `_RELATIONS`, which hold for a target at rest.

    Energies and angles in a collider's frame are therefore left out.
    """
    given = {role: printed[role] for role in (*_WANTED, "W2", "epsilon") if role in printed}
    blank = np.array(np.nan)
    energy, root = printed.get("Elab", blank), printed.get("sqrts", blank)
    # Beside √s, a charged lepton's energy may be that of a collider beam.
    at_rest = np.isnan(root) | (~np.isnan(energy) & neutrino)
    at_rest = at_rest | (np.abs(fixed_target_s(energy) / root**2 - 1) < 0.3)
    if "Elab" in printed or "sqrts" in printed:
        given["s"] = np.where(at_rest, fixed_target_s(energy), root**2)
    in_frame = {role: printed[role] for role in printed.keys() & {"Elab", "Eprime", "nu"}}
    # Tables of asymmetries print the spectrometer's nominal angle, which is not the point's.
    if "theta" in printed and not (asymmetry and {"x", "Q2"} <= printed.keys()):
        in_frame["sin2"] = np.sin(np.radians(printed["theta"]) / 2) ** 2
    return given | {role: np.where(at_rest, values, np.nan) for role, values in in_frame.items()}


def solve(given: Arrays, rows: np.ndarray, with_mass: bool = False) -> Arrays:
    """Fill in x, Q² and y in these rows, as far as the given variables fix them."""
    known = dict(given)
    # Starting again after each gain keeps to the most direct relation for every variable.
    while any(role not in known or np.isnan(known[role][rows]).any() for role in _WANTED):
        for role, rule, arguments in _STEPS_WITH_MASS if with_mass else _STEPS:
            if not known.keys() >= set(arguments):
                continue
            old = known.get(role, np.full(len(rows), np.nan))
            new = rule(*(known[name] for name in arguments))
            if (rows & np.isnan(old) & ~np.isnan(new)).any():
                known[role] = np.where(np.isnan(old), new, old)
                break
        else:
            break
    return known


def _check_ranges(draft: Draft, columns: Arrays, printed: Arrays) -> None:
    for role, (allowed, words) in _RANGES.items():
        if role in columns:
            bad = draft.keep & ~np.isnan(columns[role]) & ~allowed(columns[role])
            row = int(np.argmax(bad))
            derived = role not in printed or np.isnan(printed[role][row])
            origin = ", from the other kinematics," if derived else ""
            found = f"{role}{origin} is {columns[role][row]:g}; it must be {words}"
            draft.refuse(bad, f"{found}. Check the columns and their units")


def _check_x(draft: Draft, x: np.ndarray, targets: np.ndarray) -> None:
    keep, cure = draft.keep, "Name its column with --column NAME=x"
    if np.isfinite(x[keep]).any():
        cure = "Fill in or correct this row's kinematics, or remove the row"
    draft.refuse(keep & np.isnan(x), f"there is no x. {cure}")
    for row in np.flatnonzero(keep & (x > 1)):
        target = str(targets[row]).partition(" (")[0]
        if x[row] > (largest := _LARGEST_X.get(target, _HEAVIEST)):
            cure = "" if target else ", or name a nucleus with --set target=NAME"
            message = f"x is {x[row]:g}; it must be at most {largest}. Check the column{cure}"
            draft.refuse(np.arange(len(x)) == row, message)


def _spare_variables(draft: Draft, given: Arrays, solved: Arrays) -> Iterator[Spare]:
    """Compare what is printed with what x, Q² and y imply, allowing for coarse rounding."""
    blank = np.full(len(draft.value), np.nan)
    x, q2, y = (solved.get(role, blank) for role in _WANTED)
    if "y" in given and "s" in given:
        implied = q2 / (given["s"] * x)
        slack = np.maximum(0.03 * y, np.minimum(steps(y), 0.01) / 2)
        yield "y", y, implied, np.abs(implied - y) / slack
    if not given.keys() & {"W2", "epsilon", "Eprime", "nu", "sin2"}:
        return
    nu = q2 / (2 * M * x)
    energy = given.get("Elab", nu / y)
    expected = {
        "W2": ("W²", M**2 + 2 * M * nu - q2, 0.03 * 2 * M * nu + 0.01),
        "epsilon": ("ε", epsilon(x, q2, y), 0.005 + 0.06 * y),
        "nu": ("ν", nu, 0.03 * nu),
        "Eprime": ("E′", energy * (1 - y), 0.03 * nu + 0.002 * energy),
        "sin2": ("sin²(θ/2)", q2 / (4 * energy**2 * (1 - y)), 0.06 * given.get("sin2", blank)),
    }
    for role, (symbol, implied, slack) in expected.items():
        printed = given.get(role, blank)
        # Near y = 1 the rounding of y alone moves the angle far.
        slack = slack / np.sqrt(1 - y) if role == "sin2" else slack
        yield symbol, printed, implied, np.abs(printed - implied) / slack
