"""Puts the report's page together."""

import base64
import gzip
import io
import json
from dataclasses import dataclass
from os import PathLike
from pathlib import Path

import jinja2
import pyproj

from mapaccord.consistency.checking import result_of
from mapaccord.consistency.repository import checks, upkeep
from mapaccord.db.connections import Database, transaction
from mapaccord.db.session import Session
from mapaccord.errors import InputError
from mapaccord.layers.writing import replacing
from mapaccord.report import pictures, repository
from mapaccord.report.drawing import as_length

_MOST_LISTED = 250_000


@dataclass(frozen=True, kw_only=True)
class ReportResult:
    name: str
    path: Path
    findings: int
    drawn: int


def write_report(name: str, path: str | PathLike[str], *, drawn: int = 200, db: Database = None) -> ReportResult:
    """Write a check as one HTML page that works offline. The `drawn` worst findings get pictures."""
    if drawn < 0:
        raise InputError(f"Expected 0 or more findings to draw, but got {drawn}.")
    path = Path(path)
    if path.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"A report is a web page. Expected a file name that ends in .html, but got {path}.")
    with replacing(path) as draft, transaction(db) as session:
        definition, status = checks.hold_check(session, name), upkeep.status_of(session, name)
        if status.stale:
            raise InputError(
                f"A layer of the check {name} has changed since it ran, so its pictures would not match its "
                "verdicts.\nRun the check again first, or the worker if it is deferred."
            )
        result = result_of(session, definition)
        findings = repository.worst_findings(session, definition.id, drawn)
        decimals = 6 if pyproj.CRS.from_wkt(definition.source.crs).is_geographic else 1
        page = (
            _templates()
            .get_template("check.html")
            .render(
                status=status,
                definition=definition,
                result=result,
                summary=checks.summary_of(session, name),
                relation_counts=repository.relation_counts(session, name),
                overview=pictures.overview(session, definition, findings),
                cards=pictures.cards(session, definition, findings),
                packed_list=_packed_list(session, definition.id, decimals),
                most_listed=_MOST_LISTED,
                decimals=decimals,
            )
        )
        draft.write_text(page, encoding="utf-8")
    return ReportResult(name=name, path=path, findings=result.weakened + result.conflict, drawn=len(findings))


def _packed_list(session: Session, check_id: int, decimals: int) -> str:
    """The findings as lines of JSON, gzipped, in base 64."""
    packed = io.BytesIO()
    with gzip.GzipFile(fileobj=packed, mode="wb", compresslevel=6, mtime=0) as file:
        for batch in repository.listed_findings(session, check_id, _MOST_LISTED):
            rows = ([finding, reason, f"{x:.{decimals}f}, {y:.{decimals}f}"] for finding, reason, x, y in batch)
            file.write("".join(f"{json.dumps(row, ensure_ascii=False)}\n" for row in rows).encode())
    return base64.b64encode(packed.getvalue()).decode()


def _templates() -> jinja2.Environment:
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("mapaccord.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters.update(number="{:,}".format, length_label=as_length)
    return templates
