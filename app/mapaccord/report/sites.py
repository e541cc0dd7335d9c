"""The page of sites."""

from mapaccord.db.session import Session
from mapaccord.report.page import Page, Request


def page(session: Session, request: Request) -> Page | None:
    return None
