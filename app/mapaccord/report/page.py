"""What every kind of page takes and gives."""

from dataclasses import dataclass
from functools import cache
from typing import Any

import jinja2

from mapaccord.report.drawing import as_length
from mapaccord.wording import counted


@dataclass(frozen=True, kw_only=True)
class Request:
    name: str
    drawn: int
    query: str | None


@dataclass(frozen=True, kw_only=True)
class Page:
    """`svg` is the page's map as a file of its own, where it has one that is fit to print."""

    html: str
    summary: str
    findings: int = 0
    drawn: int = 0
    svg: str | None = None


def render(template: str, **values: Any) -> str:
    return _templates().get_template(template).render(**values)


@cache
def _templates() -> jinja2.Environment:
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("mapaccord.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters.update(number="{:,}".format, length_label=as_length, counted=counted)
    return templates
