"""The page of a check."""

import base64
import gzip
import io
import json

import pyproj

from mapaccord.consistency.checking import result_of
from mapaccord.consistency.repository import checks, upkeep
from mapaccord.db.session import Session
from mapaccord.errors import InputError
from mapaccord.report import pictures, repository
from mapaccord.report.page import Page, Request, render
from mapaccord.wording import counted

_MOST_LISTED = 250_000


def page(session: Session, request: Request) -> Page | None:
    name = request.name
    if name not in checks.check_names(session):
        return None
    definition, status = checks.hold_check(session, name), upkeep.status_of(session, name)
    if status.stale:
        raise InputError(
            f"A layer of the check {name} has changed since it ran, so its pictures would not match its "
            "verdicts.\nRun the check again first, or the worker if it is deferred."
        )
    result = result_of(session, definition)
    findings = repository.worst_findings(session, definition.id, request.drawn)
    decimals = 6 if pyproj.CRS.from_wkt(definition.source.crs).is_geographic else 1
    html = render(
        "check.html",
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
    total = result.weakened + result.conflict
    summary = f"{counted(total, 'finding')}, {len(findings):,} drawn"
    return Page(html=html, summary=summary, findings=total, drawn=len(findings))


def _packed_list(session: Session, check_id: int, decimals: int) -> str:
    """The findings as lines of JSON, gzipped, in base 64."""
    packed = io.BytesIO()
    with gzip.GzipFile(fileobj=packed, mode="wb", compresslevel=6, mtime=0) as file:
        for batch in repository.listed_findings(session, check_id, _MOST_LISTED):
            rows = ([finding, reason, f"{x:.{decimals}f}, {y:.{decimals}f}"] for finding, reason, x, y in batch)
            file.write("".join(f"{json.dumps(row, ensure_ascii=False)}\n" for row in rows).encode())
    return base64.b64encode(packed.getvalue()).decode()
