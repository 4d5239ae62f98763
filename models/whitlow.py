"""The error of the radiative corrections to SLAC's cross sections (Whitlow, SLAC-357)."""


def radiative(epsilon):
    """In percent of the cross section. It rises with ε, and so moves R."""
    return 1.7 * epsilon - 1.4
