"""A result's tables as a paper prints them, rounded by the Particle Data Group's rule."""

import numpy as np

from bayes_sf.results.display import rounding, sections
from bayes_sf.results.display.parameters import parameter_sections
from bayes_sf.results.display.sections import Section
from bayes_sf.results.extraction import Extraction
from bayes_sf.results.record import Record


def tables(record: Record) -> list[Section]:
    """For fits and posteriors, without the columns that only serve to check them."""
    own = record.sections()
    if not isinstance(record, Extraction) or not record.solved.any():
        return own
    cells = record.results[record.solved]
    table = sections.centres(cells.drop(columns="n"))
    split = False
    for name in record.measured:
        value, low, high = (each[record.solved] for each in record.interval(name))
        share = record.uncorrelated_share(name)[record.solved]
        if name in record.ratios:
            table[name] = list(map(rounding.interval_for_paper, value, low, high))
            continue
        error = cells[f"{name}_err"].to_numpy()
        parts = [error]
        if (share < 1 - 1e-6).any():
            split, share = True, np.nan_to_num(share, nan=1.0)
            parts = [error * share, error * np.sqrt(np.maximum(1 - share**2, 0))]
        table[name] = list(map(rounding.for_paper, value, *parts))
    lines = ["The first error is uncorrelated, and the second correlated."] * split
    lines += [f"{name} has its 68 % interval." for name in record.ratios]
    main = Section(f"{', '.join(record.measured)}, extracted by {record.how}", table, (*lines,))
    first = next(i for i, section in enumerate(own) if not section.headline)
    shared = parameter_sections(record)
    return [*shared, main, *own[first + 1 :]]
