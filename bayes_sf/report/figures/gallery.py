"""The figures of a report, by the names that a result lists.

The figure that `plot` returns.

Figures as the bytes of PNG, PDF and SVG files.
"""

import io
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayes_sf.messages import InputError
from bayes_sf.report.extras import Extras, Published, gather
from bayes_sf.report.figures import fits, functions, quantity, studies, style
from bayes_sf.report.pulls import DEFINITION
from bayes_sf.results.extraction import Extraction, extraction
from bayes_sf.results.result import Result


class Entry(NamedTuple):
    name: str
    caption: str
    figure: Figure
    role: str = "result"
    """``result``, ``detail``, or ``file`` for one that the page shows in parts."""


def gallery(record: Result, extras: Extras) -> Iterator[Entry]:
    if "functions" in record.figures and not extraction(record).solved.any():
        return
    for name in record.figures:
        if name in studies.FIGURES:
            draw, caption = studies.FIGURES[name]
            yield Entry(name, caption, draw(record))
        else:
            yield from _FIGURES[name](record, extras)


def _functions(record: Result, extras: Extras) -> Iterator[Entry]:
    own = extraction(record)
    earlier = extras.beside[: extras.beside.index(record)] if extras.beside else ()
    layers = {r.label: extraction(r) for r in (*earlier, record) if "functions" in r.figures}
    for name, table in extras.published.items():
        caption = f"{name} beside the published values. {DEFINITION}"
        ours = {"bayes_sf": own.series(name)}
        yield Entry(
            f"published-{name}", caption, functions.draw_published(name, ours, table, "published")
        )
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


def _data(record: Result, extras: Extras) -> Iterator[Entry]:
    own = extraction(record)
    if extras.cell is not None:
        yield Entry(
            "separation", _caption(own, "one cell"), fits.separation_draw(own, [extras.cell])
        )
    if fits.can_draw(own) and (cells := fits.best_cells(own)):
        yield Entry("data", _caption(own, "the best cells"), fits.separation_draw(own, cells))
    elif "points" in own.tables:
        yield Entry("data", "The pulls of the points.", fits.pulls(own.tables["points"]), "detail")
    if (table := own.tables.get("experiments")) is not None and (table["n"] > 0).sum() > 1:
        figure = fits.draw(table, own.tables["points"])
        yield Entry("experiments", fits.CAPTION, figure)


def _caption(record: Extraction, which: str) -> str:
    first, second = fits.line_of(record)
    return (
        f"The separation in {which}: values, referred to the cell's centre, against the lever arm. "
        f"The line's intercept gives {first}, and its slope gives {second}."
    )


def _sources(record: Result, extras: Extras) -> Iterator[Entry]:
    table = record.tables.get("sources")
    if table is None:
        return
    # The centring reference's sources mean something only together.
    table = table[~table["name"].str.fullmatch(r"reference \d+")]
    if (table["shift"].abs() > 1e-6).any():
        caption = "The largest shifts of the correlated sources. The band is ±1σ before the fit."
        yield Entry("sources", caption, fits.sources(table), "detail")


def _history(record: Result, extras: Extras) -> Iterator[Entry]:
    if "history" in record.arrays:
        losses = record.arrays["history"][extraction(record).solved.to_numpy()]
        yield Entry("history", "The optimizer's loss in each cell.", fits.history(losses), "detail")


def _weights(record: Result, extras: Extras) -> Iterator[Entry]:
    if "weights" in record.table_names():
        caption = "The weight of each point in the functions of its own cell, with a line per cell."
        figure = fits.weights(record.to_dataframe("weights"), record.tables["points"])
        yield Entry("weights", caption, figure, "detail")


def _distributions(record: Result, extras: Extras) -> Iterator[Entry]:
    from bayes_sf.report.figures import posterior

    posteriors = {each.label: each for each in extras.beside if "posterior" in each.groups}
    with suppress(InputError):
        yield Entry("distributions", *posterior.distributions(record, posteriors))


def _diagnostics(record: Result, extras: Extras) -> Iterator[Entry]:
    from bayes_sf.report.figures import posterior

    if "posterior_predictive" in record.groups:
        for name, caption, figure in posterior.of_sampler(record):
            yield Entry(name, caption, figure, "detail")


_FIGURES: dict[str, Callable[[Result, Extras], Iterator[Entry]]] = {
    "functions": _functions,
    "data": _data,
    "sources": _sources,
    "history": _history,
    "weights": _weights,
    "diagnostics": _diagnostics,
    "distributions": _distributions,
}


def plot(
    records: Sequence[Result],
    labels: Sequence[str] | None,
    quantities: list[str],
    axes: Axes | None,
    published: Published | None = None,
    cell: int | str | None = None,
) -> Figure:
    """A new figure is handed to pyplot only where that can open a window for it."""
    names = functions.labels(records) if labels is None else list(labels)
    if not records or len(names) != len(records):
        raise InputError("Give at least one result, and one label for each.")
    names = [f"{name} {i + 1}" if names.count(name) > 1 else name for i, name in enumerate(names)]
    if published is not None and len(records) == 1 and labels is None:
        names = ["bayes_sf"]
    layers = dict(zip(names, records, strict=True))
    if axes is None:
        return _managed(new_figure(layers, quantities, published, cell))
    _on_axes(axes, _extractions(layers), quantities, published, cell)
    figure = axes.get_figure(root=True)
    assert figure is not None
    return figure


def new_figure(
    layers: Mapping[str, Result],
    quantities: Sequence[str] = (),
    published: Published | None = None,
    cell: int | str | None = None,
) -> Figure:
    first, *others = layers.values()
    if not first.figures:
        raise InputError(f"The result of {first.kind} has no figure. Print it, or save its table.")
    if published is None and cell is None and first.figures[0] in studies.FIGURES:
        if not others:
            return studies.FIGURES[first.figures[0]][0](first)
        if "estimates" in first.groups and all("posterior" in each.groups for each in others):
            from bayes_sf.report.figures import posterior

            return posterior.distributions(first, dict(list(layers.items())[1:]))[1]
    records = _extractions(layers)
    if cell is not None:
        record = _only(records, published)
        return fits.separation_draw(record, [fits.find_cell(record, cell)])
    if published is None:
        return functions.draw(records, functions.shared(records, quantities))
    tables = gather(first, published, quantities=quantities).published
    name = _one(functions.shared(records, list(tables)), "A figure with pulls")
    return functions.draw_published(
        name, functions.series_of(records, name), tables[name], "published"
    )


def _on_axes(
    axes: Axes,
    records: Mapping[str, Extraction],
    quantities: Sequence[str],
    published: Published | None,
    cell: int | str | None,
) -> None:
    if cell is not None:
        record = _only(records, published)
        fits.on_axes(axes, record, fits.find_cell(record, cell))
        return
    tables = gather(next(iter(records.values())), published, quantities=quantities).published
    name = _one(functions.shared(records, quantities or list(tables)), "One pair of axes")
    if tables:
        series = functions.series_of(records, name)
        series["published"] = functions.published_series_of(tables[name], "published")
    else:
        name, series = functions.as_drawn(records, name)
    plan = quantity.plan(name, series, "published" if tables else None, one_panel=True)
    quantity.in_one_panel(axes, plan)
    if len(plan.layers) > 1:
        keys = {layer.label: layer.key() for layer in plan.layers}
        axes.legend(list(keys.values()), list(keys), frameon=False, fontsize=style.SMALL)
    if left_off := plan.footnote.removeprefix(quantity.INNER_BARS).strip():
        axes.set_title(left_off, loc="right", fontsize=7, color=style.GREY)


def _extractions(layers: Mapping[str, Result]) -> dict[str, Extraction]:
    return {label: extraction(record) for label, record in layers.items()}


def _only(records: Mapping[str, Extraction], published: Published | None) -> Extraction:
    if len(records) > 1 or published is not None:
        raise InputError("A separation shows one result alone. Plot the others apart.")
    return next(iter(records.values()))


def _one(names: Sequence[str], what: str) -> str:
    if len(names) > 1:
        raise InputError(f"{what} shows one quantity. Name one of {', '.join(names)}.")
    return names[0]


def _managed(figure: Figure) -> Figure:
    """A notebook would show a figure twice that is both open and returned. A window needs it open.

    Passing through pyplot is also what makes a notebook show figures as pictures.
    """
    import matplotlib.pyplot as plt
    from matplotlib.backends import BackendFilter, backend_registry

    plt.figure(FigureClass=lambda **_: figure)  # type: ignore[arg-type]  # a factory will do
    if plt.get_backend().lower() not in backend_registry.list_builtin(BackendFilter.INTERACTIVE):
        plt.close(figure)
    return figure


_DOTS_PER_INCH = 150
# Without dates and random names, equal figures make equal files.
_METADATA: dict[str, dict[str, None]] = {"pdf": {"CreationDate": None}, "svg": {"Date": None}}


def encode(figure: Figure, formats: Sequence[str]) -> dict[str, bytes]:
    """The layout, which takes most of the time, is found once."""
    if engine := figure.get_layout_engine():
        engine.execute(figure)
        figure.set_layout_engine(None)
    files = {}
    # Journals refuse the Type 3 fonts that are Matplotlib's default.
    with matplotlib.rc_context({"pdf.fonttype": 42, "svg.hashsalt": "bayes_sf"}):
        for format in formats:
            stream = io.BytesIO()
            figure.savefig(
                stream, format=format, dpi=_DOTS_PER_INCH, metadata=_METADATA.get(format)
            )
            files[format] = stream.getvalue()
    return files
