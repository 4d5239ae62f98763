"""Which figures a result has, and the one that `plot` returns.

`gallery` makes every figure of a report, `plot` makes the one that a user asks for, and `encode`
turns a figure into the bytes of PNG, PDF and SVG files. The other modules of this folder draw.
"""

import io
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from bayes_sf.messages import InputError
from bayes_sf.report import extras
from bayes_sf.report import published as pulls
from bayes_sf.report.figures import fits, functions, impact, quantity, slices, studies, style
from bayes_sf.results.extraction import Extraction, extraction
from bayes_sf.results.other_kinds import Integral
from bayes_sf.results.result import Result

_DOTS_PER_INCH = 150
_METADATA: dict[str, dict[str, None]] = {"pdf": {"CreationDate": None}, "svg": {"Date": None}}
"""Without dates, equal figures make equal files."""
_OF_STUDIES = {"methods": studies.comparison, "ranks": studies.ranks, "plan": studies.plan}
_CAPTIONS = {
    "methods": "Bias, spread, reported error and coverage, with a mark for each cell. The grey "
    "bands reach two Monte Carlo errors from the ideal.",
    "ranks": "Ranks of the truth in each cell. The band holds 99 % of a flat histogram's bins.",
    "plan": "The best plan beside the starting one, and the descent from each start.",
    "moments": "The integrals against Q², with correlated errors, and targets side by side. The "
    "last panel has the range of x of each, over the range that the data cover in grey.",
}


class Illustration(NamedTuple):
    """One figure of a report."""

    name: str
    """The end of its files' names."""
    caption: str
    figure: Figure
    role: str = "result"
    """Where the page shows it: under ``result``, ``detail`` or a step of the Bayesian workflow.
    With ``file`` it is only saved, since the page shows its parts."""


def gallery(
    result: Result, cell: int | None = None, earlier: Sequence[Result] = ()
) -> Iterator[Illustration]:
    """Make a report's figures, with the separation of ``cell`` and over ``earlier`` results."""
    for name in _OF_STUDIES.keys() & result.figures:
        yield Illustration(name, _CAPTIONS[name], _OF_STUDIES[name](result))
    if isinstance(result, impact.Impact):
        yield Illustration("errors", "The 68 % error, now and afterwards.", impact.bands(result))
    if "distributions" in result.figures:
        posteriors = {each.label: each for each in earlier if "posterior" in each.groups}
        with suppress(InputError):
            yield Illustration("distributions", *studies.distributions(result, posteriors))
    if isinstance(result, Integral) and "Q2" in result.varying():
        yield Illustration("moments", _CAPTIONS["moments"], studies.moments({"": result}))
    if isinstance(result, Extraction) and result.solved.any():
        yield from _of_functions(result, earlier)
        if "data" in result.figures and "points" in result.tables:
            yield from _of_data(result, cell)
        yield from _of_sampler(result) if "posterior_predictive" in result.groups else ()


def _of_functions(result: Extraction, earlier: Sequence[Result]) -> Iterator[Illustration]:
    for name, table in pulls.by_quantity(result).items():
        figure = functions.with_pulls(functions.arrange({"bayes_sf": result}, name, table), table)
        caption = f"{name} beside the published values. {pulls.DEFINITION}"
        yield Illustration(f"published-{name}", caption, figure)
    results = {each.label: each for each in (*earlier, result) if isinstance(each, Extraction)}
    names, together = functions.worth_showing(result), functions.to_draw(results)
    caption = "{} with 68 % intervals."
    plots = {name: functions.arrange(results, name) for name in {*names, *together}}
    # Functions of x alone fit in one figure.
    whole = set(names) == set(together) and result.results["Q2"].isna().all()
    for name in () if whole else names:
        yield Illustration(name, caption.format(name), functions.draw([plots[name]]))
    figure, role = functions.draw([plots[name] for name in together]), "result" if whole else "file"
    yield Illustration("functions", caption.format(" and ".join(together)), figure, role)


def _of_data(result: Extraction, cell: int | None) -> Iterator[Illustration]:
    points, line = result.tables["points"], fits.intercept_and_slope(result)
    best = fits.best_cells(result, line[1]) if line else []
    for name, cells in (("separation", [] if cell is None else [cell]), ("data", best)):
        if cells:
            figure = fits.separations(result, cells)
            caption = "Values, referred to the cell's centre, against the lever arm. The line's "
            caption += f"intercept gives {line[0]}, and its slope gives {line[1]}."
            yield Illustration(name, caption, figure)
    if (result.groups or not best) and points["pull"].notna().any():
        caption = "Each point minus its fitted mean, after the shifts, over its own error."
        role = "Posterior predictive" if result.groups else "detail"
        yield Illustration("residuals", caption, fits.residuals(points), role)
    if (table := result.tables.get("experiments")) is not None and (table["n"] > 0).sum() > 1:
        caption = "Each experiment's values over the fit, before the shifts, with uncorrelated "
        caption += "errors. The band is its fitted normalization, and χ² is that after the shifts."
        yield Illustration("experiments", caption, fits.experiments(table, points))
    if (table := result.tables.get("sources")) is not None:
        # The sources of the bin-centring reference mean something only together.
        table = table[~table["name"].str.fullmatch(r"reference \d+")]
        if (table["shift"].abs() > 1e-6).any():
            caption = "The largest shifts of the sources. The band is ±1σ before the fit."
            yield Illustration("sources", caption, fits.sources(table), "detail")
    if "history" in result.arrays:
        figure = fits.history(result.arrays["history"][result.solved.to_numpy()])
        yield Illustration("history", "The optimizer's loss in each cell.", figure, "detail")
    if "weights" in result.table_names():
        caption = "The weight of each point in its own cell, for the cells with the most points."
        figure = fits.weights(result.to_dataframe("weights"), points)
        yield Illustration("weights", caption, figure, "detail")


def _of_sampler(result: Extraction) -> Iterator[Illustration]:
    """Make the prior predictive check, and ArviZ's plots of convergence."""
    import xarray as xr

    from bayes_sf.bayes import diagnostics

    if "prior_predictive" in result.groups:
        caption = "The measured values, on the central 90 % of those that the prior alone expects. "
        caption += (
            "A wide prior mostly expects larger values than were measured, which is no fault."
        )
        figure = fits.prior_predictive(result)
        yield Illustration("prior-predictive", caption, figure, "Prior predictive")
    # A prediction has other cells than those whose chains were diagnosed.
    if any(f"{name}_ess" not in result.results for name in result.functions):
        return
    draws, stats, worst = result.draws(), result.groups["sample_stats"], {}
    for name in result.functions:
        cell = result.results[f"{name}_ess"].fillna(np.inf)[draws["cell"].to_numpy()].idxmin()
        row = result.results.loc[[cell]]
        centre = row[["x", "Q2"]].iloc[0].dropna().items()
        place = ", ".join(style.where(str(key), value) for key, value in centre)
        # The title is the name of a variable in a tree, which cannot hold a slash.
        family = slices.family_of(row).iloc[0].replace("/", " over ")
        worst[f"{style.literal(f'{name} {family}'.strip())} at {place}"] = draws[name].sel(
            cell=cell, drop=True
        )
    groups = {"posterior": xr.Dataset(worst), "sample_stats": stats}
    for kind in (
        ["trace"] + ["rank"] * (result.info["chains"] > 1) + ["energy"] * ("energy" in stats)
    ):
        figure = diagnostics.plot(kind, groups, (style.WIDTH + 1, 3.6))
        for axis in figure.axes if kind != "energy" else ():
            # A narrow posterior has long tick labels, which would run into each other.
            axis.xaxis.set_major_locator(MaxNLocator(4))
        caption = f"ArviZ's {kind} plot of each function in its cell of fewest effective draws."
        if kind == "rank":
            caption += " It is a stricter test than the verdict, which rests on R-hat and ESS."
        if kind == "energy":
            caption = "ArviZ's energy plot. The two distributions should be about as wide."
        yield Illustration(kind, caption, figure, "Convergence")


def plot(
    results: Sequence[Result],
    labels: Sequence[str] | None,
    quantities: Sequence[str],
    axes: Axes | None,
    published: extras.Published | None = None,
    cell: int | str | None = None,
) -> Figure:
    """Make the figure of `bayes_sf.plot` and `Result.plot`, which describe the arguments."""
    import matplotlib.pyplot as plt
    from matplotlib.backends import BackendFilter, backend_registry

    names = functions.labels(results) if labels is None else list(labels)
    if not results or len(names) != len(results):
        raise InputError("Give at least one result, and one label for each.")
    names = [f"{name} {i + 1}" if names.count(name) > 1 else name for i, name in enumerate(names)]
    if published is not None and len(results) == 1 and labels is None:
        names = ["bayes_sf"]
    figure = draw(dict(zip(names, results, strict=True)), quantities, published, cell, axes)
    if axes is None:
        # Passing through pyplot makes a notebook show figures as pictures. A window needs the
        # figure to stay open there, but a notebook would then show it twice.
        plt.figure(FigureClass=lambda **_: figure)  # type: ignore[arg-type]  # a factory will do
        windows = backend_registry.list_builtin(BackendFilter.INTERACTIVE)
        if plt.get_backend().lower() not in windows:
            plt.close(figure)
    return figure


def draw(
    named: Mapping[str, Result],
    quantities: Sequence[str] = (),
    published: extras.Published | None = None,
    cell: int | str | None = None,
    axes: Axes | None = None,
) -> Figure:
    """Draw results by their labels, on a new figure or on ``axes``, without touching pyplot."""
    (_, first), *others = named.items()
    if isinstance(first, impact.Impact) and not (others or published is not None or axes):
        return impact.bands(first, *quantities[:1])
    if not first.figures:
        raise InputError(f"The result of {first.kind} has no figure. Print it, or save its table.")
    if len(integrals := {k: v for k, v in named.items() if isinstance(v, Integral)}) == len(named):
        if published is not None or cell is not None or axes is not None:
            raise InputError("Integrals get a figure of their own. Draw on its axes afterwards.")
        return studies.moments(integrals, quantities)
    if published is None and cell is None and axes is None and first.figures[0] in _OF_STUDIES:
        if not others:
            return _OF_STUDIES[first.figures[0]](first)
        if "estimates" in first.groups and all("posterior" in each.groups for _, each in others):
            return studies.distributions(first, dict(others))[1]
    results = {label: extraction(each) for label, each in named.items()}
    if cell is not None:
        if others or published is not None:
            raise InputError("A separation shows one result alone. Plot the others apart.")
        row = fits.find_cell(first := extraction(first), cell)
        if axes is None:
            return fits.separations(first, [row])
        fits.separation(axes, first, row)
        return axes.figure.figure
    if published is None and axes is None:
        names = functions.to_draw(results, quantities)
        return functions.draw([functions.arrange(results, name) for name in names])
    tables = pulls.by_quantity(extras.with_published(first, published, quantities))
    name, *further = functions.to_draw(results, quantities or list(tables))
    if further:
        what = "A figure with pulls" if axes is None else "One pair of axes"
        raise InputError(f"{what} shows one quantity. Name one of {name}, {', '.join(further)}.")
    arranged = functions.arrange(results, name, tables.get(name), one_panel=axes is not None)
    if axes is None:
        return functions.with_pulls(arranged, tables[name])
    if entries := functions.draw_panels([axes], arranged):
        axes.legend(list(entries.values()), list(entries), frameon=False, fontsize=style.SMALL)
    left_out = arranged.footnote.removeprefix(quantity.INNER_BARS).strip()
    if left_out and isinstance(arranged, quantity.Arrangement):
        axes.set_title(left_out, loc="right", fontsize=7, color="0.35")
    return axes.figure.figure


def encode(figure: Figure, formats: Sequence[str]) -> dict[str, bytes]:
    """Return the figure's file in each of these formats, such as ``png``."""
    # The layout takes most of the time, so it is found once for all formats.
    if engine := figure.get_layout_engine():
        engine.execute(figure)
        figure.set_layout_engine(None)
    files = {format: io.BytesIO() for format in formats}
    # Journals refuse the Type 3 fonts that are Matplotlib's default.
    with matplotlib.rc_context({"pdf.fonttype": 42, "svg.hashsalt": "bayes_sf"}):
        for end, stream in files.items():
            figure.savefig(stream, format=end, dpi=_DOTS_PER_INCH, metadata=_METADATA.get(end))
    return {format: stream.getvalue() for format, stream in files.items()}
