"""The figure that `plot` returns."""

from collections.abc import Mapping, Sequence

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayes_sf.errors import InputError
from bayes_sf.report.extras import Published, gather
from bayes_sf.report.figures import common_ground, functions, quantity, separation, studies, style
from bayes_sf.report.figures import published as pulls
from bayes_sf.results.extraction import Extraction, extraction
from bayes_sf.results.record import Record


def plot(
    records: Sequence[Record],
    labels: Sequence[str] | None,
    quantities: list[str],
    axes: Axes | None,
    published: Published | None = None,
    cell: int | str | None = None,
) -> Figure:
    """A new figure is handed to pyplot only where that can open a window for it."""
    names = common_ground.labels(records) if labels is None else list(labels)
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
    layers: Mapping[str, Record],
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
            from bayes_sf.report.figures import draws

            return draws.distributions(first, dict(list(layers.items())[1:]))[1]
    records = _extractions(layers)
    if cell is not None:
        record = _only(records, published)
        return separation.draw(record, [separation.find_cell(record, cell)])
    if published is None:
        return functions.draw(records, functions.shared(records, quantities))
    tables = gather(first, published, quantities=quantities).published
    name = _one(functions.shared(records, list(tables)), "A figure with pulls")
    return pulls.draw(name, common_ground.series_of(records, name), tables[name], "published")


def _on_axes(
    axes: Axes,
    records: Mapping[str, Extraction],
    quantities: Sequence[str],
    published: Published | None,
    cell: int | str | None,
) -> None:
    if cell is not None:
        record = _only(records, published)
        separation.on_axes(axes, record, separation.find_cell(record, cell))
        return
    tables = gather(next(iter(records.values())), published, quantities=quantities).published
    name = _one(functions.shared(records, quantities or list(tables)), "One pair of axes")
    if tables:
        series = common_ground.series_of(records, name)
        series["published"] = pulls.series_of(tables[name], "published")
    else:
        name, series = functions.as_drawn(records, name)
    plan = quantity.plan(name, series, "published" if tables else None, one_panel=True)
    quantity.in_one_panel(axes, plan)
    if len(plan.layers) > 1:
        keys = {layer.label: layer.key() for layer in plan.layers}
        axes.legend(list(keys.values()), list(keys), frameon=False, fontsize=style.SMALL)
    if left_off := plan.footnote.removeprefix(quantity.INNER_BARS).strip():
        axes.set_title(left_off, loc="right", fontsize=7, color=style.GREY)


def _extractions(layers: Mapping[str, Record]) -> dict[str, Extraction]:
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
