"""Limits on input, far above real use. Each is checked before the memory is taken."""

from bayes_sf.errors import InputError

LIMITS = {
    "bytes in a file": 256_000_000,
    "bytes in a YAML file": 32_000_000,
    "bytes in an xFitter header": 200_000,
    "unpacked bytes in an archive": 256_000_000,
    "files in an archive": 20_000,
    "points": 5_000_000,
    "columns": 20_000,
    "cells in a table": 30_000_000,
    "sources": 5_000,
    "points × sources": 100_000_000,
    "points in a dense covariance": 5_000,
    "levels of YAML nesting": 50,
    "YAML nodes after alias expansion": 5_000_000,
}


def check(what: str, amount: float, place: str) -> None:
    if amount > LIMITS[what]:
        raise InputError(
            f"{place} is past the limit of {LIMITS[what]:,} {what}. Split the input, or build a "
            "Problem from arrays."
        )
