"""The squares of the form factors as the dipole's times cubics in τ, as in arXiv:1603.06920."""

MASS, MOMENT = 0.938272, 2.792847


def cubic_times_dipole(Q2, first, second, third):
    tau = Q2 / (4 * MASS**2)
    return (1 - first * tau - second * tau**2 - third * tau**3) / (1 + Q2 / 0.71) ** 4


def GE2(Q2, a1=0.0, a2=0.0, a3=0.0):
    return cubic_times_dipole(Q2, a1, a2, a3)


def GM2(Q2, b1=0.0, b2=0.0, b3=0.0):
    return MOMENT**2 * cubic_times_dipole(Q2, b1, b2, b3)
