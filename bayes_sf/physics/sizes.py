"""How large the functions of each process can be, at any x and Q² and on any target.

These are rough on purpose. They detect a wrong unit or a value per nucleus, but not a wrong
measurement. The scale is the proton's F2 of ALLM97 (Abramowicz and Levy, hep-ph/9712415), which
holds from real photons to HERA's highest Q², and averages over the resonances. Functions are per
nucleon, and Q² is in GeV².
"""

import re
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from bayes_sf.physics.kinematics import NUCLEI, Nucleus, gamma2, hadronic_mass2

Place = Mapping[str, np.ndarray]
"""The columns x, Q2 and target (N,). The target is text, and empty where it is unknown."""

_LIGHT_AND_RARE = {
    "t": Nucleus(1, 3),
    "he": Nucleus(2, 4),
    "be": Nucleus(4, 9),
    "cu": Nucleus(29, 63.5),
    "ag": Nucleus(47, 107.9),
    "sn": Nucleus(50, 118.7),
    "xe": Nucleus(54, 131.3),
}
_ISOTOPE = re.compile(r"([0-9]{1,3})([a-z]{1,2})|([a-z]{1,2})-?([0-9]{1,3})")
_MOLECULES = {"h2": "p", "d2": "d", "n2": "n14", "o2": "o"}
_LARGEST_SCALING_X = 0.75
"""Above this x, Fermi motion, target mass and the elastic peak leave F2 no useful floor."""


class PhysicalRange(NamedTuple):
    """The lowest and the highest value (N,) that a function can have at each point."""

    low: np.ndarray
    high: np.ndarray


class FunctionSizes(NamedTuple):
    """The physical ranges of a process's functions, by name."""

    ranges: dict[str, PhysicalRange]
    """Only functions that have a scale are here."""
    leading: str | None = None
    """The function that a measured value about equals, if there is one."""
    cure: str = ""
    """Otherwise, what most likely went wrong where the functions are far too large."""


def nucleus(target: str) -> Nucleus | None:
    """The nucleus of a name such as ``d``, ``fe`` or ``he3``; None if it is not known."""
    name = target.partition("(")[0].strip()
    name, known = _MOLECULES.get(name, name), _LIGHT_AND_RARE | NUCLEI
    if not (match := _ISOTOPE.fullmatch(name)):
        return known.get(name)
    element, mass = match[2] or match[3], int(match[1] or match[4])
    charge = {"h": 1.0, "n": 7.0}.get(element) or (
        known[element].Z if element in known else mass / 2
    )
    return Nucleus(charge, mass) if 0 < charge <= mass else None


def proton_f2(x: np.ndarray, q2: np.ndarray) -> np.ndarray:
    """ALLM97: Q²/(Q² + m₀²) Σ c ξᵃ (1 − x)ᵇ over a pomeron and a reggeon, for x < 1."""
    t = np.log(np.log((q2 + 0.52544) / 0.06527) / np.log(0.52544 / 0.06527))

    def rising(first: float, second: float, power: float) -> np.ndarray:
        return np.asarray(first + second * t**power)

    def falling(first: float, second: float, power: float) -> np.ndarray:
        return np.asarray(second + (first - second) / (1 + t**power))

    def term(mass2: float, c: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        xi = 1 / (1 + q2 * (1 / x - 1) / (q2 + mass2))
        return np.asarray(c * xi**a * (1 - x) ** b)

    pomeron = term(
        49.457,
        falling(0.28067, 0.22291, 2.1979),
        falling(-0.0808, -0.44812, 1.1709),
        rising(0.36292, 1.8917, 1.8439),
    )
    reggeon = term(
        0.15052,
        rising(0.80107, 0.97307, 3.4942),
        rising(0.58400, 0.37888, 2.6063),
        rising(0.01147, 3.7582, 0.49338),
    )
    return np.asarray(q2 / (q2 + 0.31985) * (pomeron + reggeon))


def _f2(at: Place) -> PhysicalRange:
    """Bound the electromagnetic F2 of each point's target, from those of p and n."""
    x, q2 = at["x"], at["Q2"]
    targets, which = np.unique(np.asarray(at["target"], str), return_inverse=True)
    nuclei = [nucleus(target) for target in targets]
    protons = np.array([each.protons if each else np.nan for each in nuclei])[which]
    mass = np.array([each.A if each else np.nan for each in nuclei])[which]
    is_flavour = np.array(["flavour" in target for target in targets])[which]

    scaling_x = np.minimum(x, _LARGEST_SCALING_X)
    proton, neutron_over_proton = proton_f2(scaling_x, q2), 1 - 0.8 * scaling_x
    low, high = (
        proton * (share + (1 - share) * neutron_over_proton)
        for share in (np.nan_to_num(protons, nan=0.0), np.nan_to_num(protons, nan=1.0))
    )
    w2 = hadronic_mass2(x, q2)
    # The resonances swing about the average: the Δ always, the others unless a nucleus smears
    # them. Z exchange adds at the highest Q².
    is_rough = ((w2 < 3.2) & ~(mass > 1)) | (q2 > 3000) | (q2 < 0.2) | (x > 0.6)
    width = np.select([w2 < 2, is_rough], [4, 2], 1.45)
    # The quasi-elastic peak of a nucleus falls with Q² as the nucleon's form factors do.
    peak = np.where((w2 < 2) & (mass != 1), 8 / (1 + q2) ** 2, 0)
    has_floor = (w2 > 1.4) & (x < _LARGEST_SCALING_X) & ~is_flavour
    return PhysicalRange(np.where(has_floor, low / width, 0), high * width + peak)


def _unpolarized(
    at: Place, total: PhysicalRange, names: tuple[str, str], signed: tuple[str, ...]
) -> FunctionSizes:
    """0 ≤ FL ≤ (1 + γ²) F2 and |xF3| ≤ √(1 + γ²) F2, under the process's names."""
    largest = (1 + gamma2(at["x"], at["Q2"])) * total.high
    ranges = {names[0]: total, names[1]: PhysicalRange(np.zeros(len(largest)), largest)}
    return FunctionSizes(
        ranges | dict.fromkeys(signed, PhysicalRange(-largest, largest)), leading=names[0]
    )


def neutral_current(at: Place) -> FunctionSizes:
    """F2 is the electromagnetic one, and it bounds FL and xF3."""
    return _unpolarized(at, _f2(at), ("F2", "FL"), ("xF3",))


def charged_current(at: Place) -> FunctionSizes:
    """W2 is x (u + d̄ + …) or x (d + ū + …), without the squared charges of F2."""
    low, high = _f2(at)
    return _unpolarized(at, PhysicalRange(low / 10, 4 * high), ("W2", "WL"), ("xW3",))


def neutrino(at: Place) -> FunctionSizes:
    """F2 is 18/5 of the electromagnetic one. The axial current keeps it from vanishing with Q²."""
    low, high = _f2(at)
    total = PhysicalRange(2 * low, 4.5 * high + 1 / (1 + at["Q2"]) ** 2)
    return _unpolarized(at, total, ("F2", "FL"), ("xF3", "dxF3"))


def _over_f1(at: Place) -> tuple[np.ndarray, np.ndarray]:
    """The largest |g1|/F1 and |g2|/F1 that |A1| ≤ 1 and |A2| ≤ 1 allow."""
    gamma = np.sqrt(gamma2(at["x"], at["Q2"]))
    return (1 + gamma) / (1 + gamma**2), (1 + 1 / gamma) / (1 + gamma**2)


def _largest_f1(at: Place) -> np.ndarray:
    return np.asarray((1 + gamma2(at["x"], at["Q2"])) * _f2(at).high / (2 * at["x"]))


def asymmetry(at: Place) -> FunctionSizes:
    """The ratios g1/F1 and g2/F1 are bounded by |A1| ≤ 1 and |A2| ≤ 1."""
    first, second = _over_f1(at)
    cure = "If the asymmetries are in percent, give --scale 0.01."
    return FunctionSizes(
        {"g1_F1": PhysicalRange(-first, first), "g2_F1": PhysicalRange(-second, second)}, cure=cure
    )


def polarized(at: Place) -> FunctionSizes:
    """g1 and g2 are bounded by those largest ratios times the largest F1."""
    first, second = (_largest_f1(at) * ratio for ratio in _over_f1(at))
    cure = (
        "Cross sections are taken in GeV⁻³ and per nucleon: state another unit with --observable "
        "dOmega-dE --unit nb/sr/GeV, and values per nucleus with --set per=nucleus."
    )
    return FunctionSizes(
        {"g1": PhysicalRange(-first, first), "g2": PhysicalRange(-second, second)}, cure=cure
    )


def polarized_electroweak(at: Place) -> FunctionSizes:
    """A quark's spin density is at most its density, and W exchange weights each with 2."""
    f1 = 8 * _largest_f1(at)
    largest = {"g1": f1, "g4": 2 * at["x"] * f1, "g5": f1}
    cure = "The values must be d²Δσ/dxdy over 4πα²η/(xyQ²). Correct a constant factor with --scale."
    return FunctionSizes(
        {name: PhysicalRange(-size, size) for name, size in largest.items()}, cure=cure
    )


SIZES: dict[str, Callable[[Place], FunctionSizes]] = {
    "nc": neutral_current,
    "cc": charged_current,
    "neutrino": neutrino,
    "asymmetry": asymmetry,
    "polarized": polarized,
    "polarized-ew": polarized_electroweak,
}
"""The ranges by the name of the process. The functions of any other process have no scale."""
