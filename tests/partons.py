"""A synthetic LHAPDF set, whose densities have a closed form."""

import numpy as np

CODES = {"d": 1, "u": 2, "s": 3, "c": 4, "dbar": -1, "ubar": -2, "sbar": -3, "cbar": -4, "g": 21}
THRESHOLD = 3.0
"""In GeV. Charm jumps from zero at the edge between the two blocks."""


def densities(x, q2, above=None):
    above = q2 >= THRESHOLD**2 if above is None else above
    sea = 0.15 * x**-0.15 * (1 - x) ** 7 * q2**0.1
    valence = x**0.6 * (1 - x) ** 3 * q2 ** (-0.2 * x)
    antiquarks = {"ubar": sea, "dbar": 1.2 * sea, "sbar": 0.5 * sea, "cbar": 0.2 * sea * above}
    quarks = {"u": 2.8 * valence + sea, "d": 1.6 * (1 - x) * valence + 1.2 * sea}
    return antiquarks | quarks | {"s": 0.5 * sea, "c": 0.2 * sea * above, "g": 10 * sea}


def write_set(parent, charm_mass=1.4, x_max=1.0, description="synthetic", change=dict, fine=1):
    folder = parent / "Toy"
    folder.mkdir(parents=True)
    info = f"SetDesc: {description}\nFormat: lhagrid1\nParticle: 2212\n"
    info += f"MCharm: {charm_mass}\nQMax: 300\n"
    (folder / "Toy.info").write_text(info)
    x = np.append(np.geomspace(1e-3, 0.1, 24 * fine + 1)[:-1], np.linspace(0.1, 1, 60 * fine + 1))
    x = x[x <= x_max + 1e-9]
    lines = ["PdfType: central", "---"]
    for above, q in enumerate(
        [np.geomspace(1, THRESHOLD, 5 * fine), np.geomspace(THRESHOLD, 300, 14 * fine)]
    ):
        values = change(densities(np.repeat(x, len(q)), np.tile(q**2, len(x)), above))
        rows = [x, q, CODES.values(), *np.column_stack([values[name] for name in CODES])]
        lines += [" ".join(f"{number:.9g}" for number in row) for row in rows] + ["---"]
    (folder / "Toy_0000.dat").write_text("\n".join(lines) + "\n")
    return folder
