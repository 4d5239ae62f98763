"""A result as HTML: a report that holds its own figures, and the short form for a notebook.

The templates are in the folder ``templates``. They escape every text, so that a name from a user's
file is never markup. Each result is one ``<article>``, so that the reports of several commands can
be joined into one page later.
"""

import base64
import json
import re
from collections.abc import Sequence
from functools import partial

import jinja2

from bayes_sf import second_process
from bayes_sf.report import text
from bayes_sf.results.result import Result

_NOTEBOOK_ROWS = 30
_PIXELS_PER_INCH = 100
_CHAPTER = re.compile(r'(<article id="(\w+)">\n<h2>([^<]*)</h2>.*?</article>)', re.S)
_WORKFLOW = ("Prior predictive", "Convergence", "Posterior predictive")
"""The steps by which a posterior is checked, in their order on the page."""


def report(
    result: Result, formats: Sequence[str], cell: int | None = None, earlier: Sequence[Result] = ()
) -> tuple[str, dict[str, dict[str, bytes]]]:
    """Return a result's page, and the files of its figures by name and format.

    ``formats`` must hold ``png``, which the page shows. Figures that only serve to check a result
    are made in that format alone. ``cell`` and ``earlier`` are those of `gallery.gallery`.
    """
    from bayes_sf.report.figures import gallery

    images, pending = {}, {}
    for name, caption, figure, role in gallery.gallery(result, cell, earlier):
        own = formats if role == "result" or name == "sources" else ["png"]
        width = round(figure.get_figwidth() * _PIXELS_PER_INCH)
        images[name] = {"caption": caption, "role": role, "width": width}
        pending[name] = second_process.submit(partial(gallery.encode, figure, own))
    content = {"sections": text.sections(result, detailed=True), "images": [*images.values()]}
    files = {name: pending[name]() for name in reversed(pending)}
    for name, image in images.items():
        image["png"] = base64.b64encode(files[name]["png"]).decode()
    return together([_render("chapter.html", result=result, steps=_WORKFLOW, **content)]), files


def together(pages: Sequence[str]) -> str:
    """Join the articles of several pages, in their order, into one page."""
    return _render("report.html", chapters=_CHAPTER.findall("".join(pages)))


def in_notebook(result: Result) -> str:
    """Return the verdict and the ends of each table, without figures."""
    sections = [text.shortened(section, _NOTEBOOK_ROWS) for section in result.sections()]
    return _render("notebook.html", verdict=result.verdict(), info=result.info, sections=sections)


def _render(template: str, **content: object) -> str:
    loader = jinja2.PackageLoader("bayes_sf.report")
    environment = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True)
    environment.filters["json"] = lambda content: json.dumps(content, ensure_ascii=False)
    environment.tests["numeric"] = text.is_numeric
    return environment.get_template(template).render(content, zip=zip)
