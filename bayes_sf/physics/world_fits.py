"""Published fits of R and F2 to the world's data. Q² is in GeV²; NumPy and JAX arrays both work.

R1990: Whitlow et al., Phys. Lett. B250 (1990) 193. R1998: E143, Phys. Lett. B452 (1999) 194.
NMC95: NMC, Phys. Lett. B364 (1995) 107. SMC98: SMC, Phys. Rev. D58 (1998) 112001.
"""

from typing import NamedTuple

import numpy as np

from bayes_sf.physics.kinematics import Column, namespace

# The fits have poles at Q² = 0.04 and 0.0625, so each keeps its value below these.
R_FROZEN_BELOW = 0.35
F2_FROZEN_BELOW = 0.2
RESONANCES_END = 4.0
"""The W², in GeV², below which there are peaks that these smooth fits do not follow."""
_LEAST_ERROR = 0.01
"""The limits of an F2 fit are fits themselves, and can cross. So the relative error is at least
this, since no data measure F2 better.
"""

# The parameters of the three forms Ra, Rb and Rc of each fit.
_R1990 = (
    (0.06723, 0.46714, 1.89794, 0, 0, 0),
    (0.06347, 0.57468, -0.35342, 0, 0, 0),
    (0.05992, 0.50885, 2.10807),
)
_R1998 = (
    (0.0485, 0.5470, 2.0621, -0.3804, 0.5090, -0.0285),
    (0.0481, 0.6114, -0.3509, -0.4611, 0.7172, -0.0317),
    (0.0577, 0.4644, 1.8288),
)


def _three_forms(
    fit: tuple[tuple[float, ...], ...], x: Column, Q2: Column, threshold: Column
) -> Column:
    """Evaluate (3, N) the forms Ra, Rb and Rc, whose mean is the fit."""
    xp = namespace(x, Q2)
    q2 = xp.maximum(Q2, R_FROZEN_BELOW)
    a, b, c = fit
    log_term = (1 + 12 * q2 / (1 + q2) * 0.125**2 / (0.125**2 + x**2)) / xp.log(q2 / 0.04)
    shape_a, shape_b = ((1 + p[3] * x + p[4] * x**2) * x ** p[5] for p in (a, b))
    ra = a[0] * log_term + a[1] * shape_a / (q2**4 + a[2] ** 4) ** 0.25
    rb = b[0] * log_term + (b[1] / q2 + b[2] / (q2**2 + 0.09)) * shape_b
    rc = c[0] * log_term + c[1] / xp.sqrt((q2 - threshold) ** 2 + c[2] ** 2)
    return xp.stack([ra, rb, rc])


def _forms_1990(x: Column, Q2: Column) -> Column:
    return _three_forms(_R1990, x, Q2, 5 * (1 - x) ** 5)


def r1990(x: Column, Q2: Column) -> Column:
    """Evaluate R = σL / σT of Whitlow's fit R1990."""
    return _forms_1990(x, Q2).mean(axis=0)


def r1990_error(x: Column, Q2: Column) -> Column:
    """Compute the error of R1990 from four terms in quadrature, as Whitlow's routine does."""
    xp = namespace(x, Q2)
    q2, forms = xp.maximum(Q2, R_FROZEN_BELOW), _forms_1990(x, Q2)
    best_q2 = xp.maximum(0.05, 8.33 * x - 0.66)
    of_fit = 0.020 + xp.abs((0.006 + 0.03 * x**2) * xp.log(xp.minimum(q2, 64) / best_q2))
    power = xp.maximum(0.1, x) ** 20
    at_high_x = 0.1 * power / (0.86**20 + power)
    return _total_error(xp.hypot(of_fit, at_high_x), forms, x, q2)


def _total_error(of_fit: Column, forms: Column, x: Column, q2: Column) -> Column:
    """Add the spread of the three forms and the error of the radiative corrections."""
    xp = namespace(x, q2)
    radiative = 0.023 * (1 + forms.mean(axis=0) / 2) * xp.where((q2 < 1) | (x < 0.1), 1.5, 1.0)
    return xp.sqrt(of_fit**2 + forms.var(axis=0, ddof=1) + radiative**2)


def _forms_1998(x: Column, Q2: Column) -> Column:
    return _three_forms(_R1998, x, Q2, 12.3708 * x - 43.1043 * x**2 + 41.7415 * x**3)


def r1998(x: Column, Q2: Column) -> Column:
    """Evaluate R = σL / σT of E143's fit R1998."""
    return _forms_1998(x, Q2).mean(axis=0)


def r1998_error(x: Column, Q2: Column) -> Column:
    """Compute the error of R1998 from three terms in quadrature, as SLAC's routine does."""
    q2 = namespace(x, Q2).maximum(Q2, R_FROZEN_BELOW)
    of_fit = 0.0078 - 0.013 * x + (0.070 - 0.39 * x + 0.70 * x**2) / (1.7 + q2)
    return _total_error(of_fit, _forms_1998(x, Q2), x, q2)


class F2Form(NamedTuple):
    """F2 = A(x) [ln(Q²/Λ²) / ln(20/Λ²)]^B(x) (1 + C(x)/Q²) per nucleon, with Λ = 0.25 GeV."""

    a: tuple[float, ...]
    b: tuple[float, ...]
    c: tuple[float, ...]

    def __call__(self, x: Column, Q2: Column) -> Column:
        xp = namespace(x, Q2)
        a, b, c = self
        q2, z = xp.maximum(Q2, F2_FROZEN_BELOW), xp.maximum(1 - x, 0.0)
        shape = x ** a[0] * z ** a[1] * sum(each * z**n for n, each in enumerate(a[2:]))
        exponent = b[0] + b[1] * x + b[2] / (x + b[3])
        higher_twist = sum(each * x ** (n + 1) for n, each in enumerate(c))
        evolution = xp.log(q2 / 0.25**2) / np.log(20 / 0.25**2)
        return shape * evolution**exponent * (1 + higher_twist / q2)


class F2Fit(NamedTuple):
    """The fit for one target, with the limits of its uncertainty."""

    central: F2Form
    upper: F2Form
    lower: F2Form

    def value(self, x: Column, Q2: Column) -> Column:
        return self.central(x, Q2)

    def error(self, x: Column, Q2: Column) -> Column:
        """Half the distance between the limits, but at least `_LEAST_ERROR` of the value."""
        xp, half = namespace(x, Q2), (self.upper(x, Q2) - self.lower(x, Q2)) / 2
        return xp.maximum(xp.abs(half), _LEAST_ERROR * xp.abs(self.central(x, Q2)))


NMC95 = {
    "p": F2Fit(
        F2Form(
            (-0.02778, 2.926, 1.0362, -1.840, 8.123, -13.074, 6.215),
            (0.285, -2.694, 0.0188, 0.0274),
            (-1.413, 9.366, -37.79, 47.10),
        ),
        F2Form(
            (-0.05711, 2.887, 0.9980, -1.758, 7.890, -12.696, 5.992),
            (0.247, -2.611, 0.0243, 0.0307),
            (-1.348, 8.548, -35.01, 44.43),
        ),
        F2Form(
            (-0.01705, 2.851, 0.8213, -1.156, 6.836, -11.681, 5.645),
            (0.325, -2.767, 0.0148, 0.0226),
            (-1.542, 10.549, -40.81, 49.12),
        ),
    ),
    "d": F2Fit(
        F2Form(
            (-0.04858, 2.863, 0.8367, -2.532, 9.145, -12.504, 5.473),
            (-0.008, -2.227, 0.0551, 0.0570),
            (-1.509, 8.553, -31.20, 39.98),
        ),
        F2Form(
            (-0.04715, 2.814, 0.7286, -2.151, 8.662, -12.258, 5.452),
            (-0.048, -2.114, 0.0672, 0.0677),
            (-1.517, 9.515, -34.94, 44.42),
        ),
        F2Form(
            (-0.02732, 2.676, 0.3966, -0.608, 4.946, -7.994, 3.686),
            (0.141, -2.464, 0.0299, 0.0396),
            (-2.128, 14.378, -47.76, 53.63),
        ),
    ),
}
SMC98 = {
    "p": F2Fit(
        F2Form(
            (-0.24997, 2.3963, 0.22896, 0.08498, 3.8608, -7.4143, 3.4342),
            (0.11411, -2.2356, 0.03115, 0.02135),
            (-1.4517, 8.4745, -34.379, 45.888),
        ),
        F2Form(
            (-0.24810, 2.3632, 0.23643, -0.03241, 4.2268, -7.8120, 3.5822),
            (0.09734, -2.2254, 0.03239, 0.02233),
            (-1.4361, 8.1084, -33.306, 44.717),
        ),
        F2Form(
            (-0.25196, 2.4297, 0.21913, 0.21630, 3.4645, -6.9887, 3.2771),
            (0.13074, -2.2465, 0.02995, 0.02039),
            (-1.4715, 8.9108, -35.714, 47.338),
        ),
    ),
    "d": F2Fit(
        F2Form(
            (-0.28151, 1.0115, 0.08415, -0.72973, 2.8647, -2.5328, 0.47477),
            (0.20040, -2.5154, 0.02599, 0.01859),
            (-1.3569, 7.8938, -29.117, 37.657),
        ),
        F2Form(
            (-0.28047, 0.8217, 0.06904, -0.60191, 2.2618, -1.6507, 0.08909),
            (0.18711, -2.4711, 0.02802, 0.01973),
            (-1.3762, 7.6113, -27.267, 35.100),
        ),
        F2Form(
            (-0.28178, 1.1694, 0.09973, -0.85884, 3.4541, -3.3995, 0.86034),
            (0.20865, -2.5475, 0.02429, 0.01760),
            (-1.3513, 8.3602, -31.710, 41.106),
        ),
    ),
}
