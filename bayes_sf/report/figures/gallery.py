"""The figures of a report, by the names that a result lists."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import NamedTuple

from matplotlib.figure import Figure

from bayes_sf.errors import InputError
from bayes_sf.report.extras import Extras
from bayes_sf.report.figures import experiments, fits, functions, published, separation, studies
from bayes_sf.report.published.pulls import DEFINITION
from bayes_sf.results.extraction import Extraction, extraction
from bayes_sf.results.record import Record


class Entry(NamedTuple):
    name: str
    caption: str
    figure: Figure
    role: str = "result"
    """``result``, ``detail``, or ``file`` for one that the page shows in parts."""


def gallery(record: Record, extras: Extras) -> Iterator[Entry]:
    if "functions" in record.figures and not extraction(record).solved.any():
        return
    for name in record.figures:
        if name in studies.FIGURES:
            draw, caption = studies.FIGURES[name]
            yield Entry(name, caption, draw(record))
        else:
            yield from _FIGURES[name](record, extras)


def _functions(record: Record, extras: Extras) -> Iterator[Entry]:
    own = extraction(record)
    earlier = extras.beside[: extras.beside.index(record)] if extras.beside else ()
    layers = {r.label: extraction(r) for r in (*earlier, record) if "functions" in r.figures}
    for name, table in extras.published.items():
        caption = f"{name} beside the published values. {DEFINITION}"
        ours = {"bayes_sf": own.series(name)}
        yield Entry(f"published-{name}", caption, published.draw(name, ours, table, "published"))
    names, together = functions.worth_showing(own), functions.shared(layers, ())
    caption = "{} with 68 % intervals. Any points that would hide each other are set side by side."
    # Functions of x alone fit in one figure.
    whole = set(names) == set(together) and own.results["Q2"].isna().all()
    for name in () if whole else names:
        yield Entry(name, caption.format(name), functions.draw(layers, [name]))
    caption = caption.format(" and ".join(together))
    yield Entry(
        "functions", caption, functions.draw(layers, together), "result" if whole else "file"
    )


def _data(record: Record, extras: Extras) -> Iterator[Entry]:
    own = extraction(record)
    if extras.cell is not None:
        yield Entry("separation", _caption(own, "one cell"), separation.draw(own, [extras.cell]))
    if separation.can_draw(own) and (cells := separation.best_cells(own)):
        yield Entry("data", _caption(own, "the best cells"), separation.draw(own, cells))
    elif "points" in own.tables:
        yield Entry("data", "The pulls of the points.", fits.pulls(own.tables["points"]), "detail")
    if (table := own.tables.get("experiments")) is not None and (table["n"] > 0).sum() > 1:
        figure = experiments.draw(table, own.tables["points"])
        yield Entry("experiments", experiments.CAPTION, figure)


def _caption(record: Extraction, which: str) -> str:
    first, second = separation.line_of(record)
    return (
        f"The separation in {which}: values, referred to the cell's centre, against the lever arm. "
        f"The line's intercept gives {first}, and its slope gives {second}."
    )


def _sources(record: Record, extras: Extras) -> Iterator[Entry]:
    table = record.tables.get("sources")
    if table is None:
        return
    # The centring reference's sources mean something only together.
    table = table[~table["name"].str.fullmatch(r"reference \d+")]
    if (table["shift"].abs() > 1e-6).any():
        caption = "The largest shifts of the correlated sources. The band is ±1σ before the fit."
        yield Entry("sources", caption, fits.sources(table), "detail")


def _history(record: Record, extras: Extras) -> Iterator[Entry]:
    if "history" in record.arrays:
        losses = record.arrays["history"][extraction(record).solved.to_numpy()]
        yield Entry("history", "The optimizer's loss in each cell.", fits.history(losses), "detail")


def _weights(record: Record, extras: Extras) -> Iterator[Entry]:
    if "weights" in record.table_names():
        caption = "The weight of each point in the functions of its own cell, with a line per cell."
        figure = fits.weights(record.table("weights"), record.tables["points"])
        yield Entry("weights", caption, figure, "detail")


def _distributions(record: Record, extras: Extras) -> Iterator[Entry]:
    from bayes_sf.report.figures import draws

    posteriors = {each.label: each for each in extras.beside if "posterior" in each.groups}
    with suppress(InputError):
        yield Entry("distributions", *draws.distributions(record, posteriors))


def _diagnostics(record: Record, extras: Extras) -> Iterator[Entry]:
    from bayes_sf.report.figures import draws

    if "posterior_predictive" in record.groups:
        for name, caption, figure in draws.of_sampler(record):
            yield Entry(name, caption, figure, "detail")


_FIGURES: dict[str, Callable[[Record, Extras], Iterator[Entry]]] = {
    "functions": _functions,
    "data": _data,
    "sources": _sources,
    "history": _history,
    "weights": _weights,
    "diagnostics": _diagnostics,
    "distributions": _distributions,
}
