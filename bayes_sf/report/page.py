"""One HTML page that holds everything it shows."""

import base64
import json
import re
from collections.abc import Sequence
from typing import NamedTuple

import jinja2

from bayes_sf.report.extras import Extras
from bayes_sf.report.text import is_numeric, shortened
from bayes_sf.results.printing import Section
from bayes_sf.results.result import Result

_NOTEBOOK_ROWS = 30
_PIXELS_PER_INCH = 100
_CHAPTER = re.compile(
    r'<article id="(?P<kind>\w+)">\n<h2>(?P<heading>[^<]*)</h2>.*?</article>', re.S
)
_WORKFLOW = {
    "Prior predictive": ("prior-predictive",),
    "Convergence": ("trace", "rank", "energy"),
    "Posterior predictive": ("predictive", "residuals"),
    "Sensitivity to the prior": ("sensitivity",),
    "Beside the χ² fit": ("least-squares",),
}
"""The steps by which a posterior is checked, with the names of their figures."""


class Image(NamedTuple):
    name: str
    caption: str
    role: str
    """As in `gallery.Entry`, or a step of the Bayesian workflow."""
    width: int
    """In CSS pixels."""
    files: dict[str, bytes]
    """By format. The page shows the PNG."""


class Chapter(NamedTuple):
    record: Result
    sections: list[Section]
    images: list[Image]
    warnings: list[str]
    notes: list[str]


def chapter(record: Result, extras: Extras, formats: Sequence[str]) -> Chapter:
    """Figures that only serve to check a result are made as PNG alone."""
    from bayes_sf.report.figures import gallery

    images = []
    for name, caption, figure, role in gallery.gallery(record, extras):
        files = gallery.encode(
            figure, formats if role == "result" or name == "sources" else ["png"]
        )
        width = round(figure.get_figwidth() * _PIXELS_PER_INCH)
        if role == "detail":
            role = next((step for step, names in _WORKFLOW.items() if name in names), role)
        images.append(Image(name, caption, role, width, files))
    warnings = [*record.info["warnings"], *extras.remarks.warnings]
    notes = [*record.info["notes"], *extras.remarks.notes]
    return Chapter(record, extras.sections(record, detailed=True), images, warnings, notes)


def _template(name: str) -> jinja2.Template:
    loader = jinja2.PackageLoader("bayes_sf.report")
    environment = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True)
    environment.filters["base64"] = lambda content: base64.b64encode(content).decode()
    environment.filters["json"] = lambda content: json.dumps(content, ensure_ascii=False)
    environment.tests["numeric"] = is_numeric
    return environment.get_template(name, globals={"zip": zip})


def render(chapters: Sequence[Chapter]) -> str:
    template = _template("chapter.html")
    return together([template.render(chapter=each, steps=list(_WORKFLOW)) for each in chapters])


def together(pages: Sequence[str]) -> str:
    """One page with the chapters of several, in their order."""
    chapters = [
        match.groupdict() | {"whole": match[0]}
        for page in pages
        for match in _CHAPTER.finditer(page)
    ]
    return _template("report.html").render(chapters=chapters)


def in_notebook(record: Result) -> str:
    sections = [shortened(section, _NOTEBOOK_ROWS) for section in record.sections()]
    template = _template("notebook.html")
    return template.render(verdict=record.verdict(), info=record.info, sections=sections)
