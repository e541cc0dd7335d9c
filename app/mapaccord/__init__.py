"""Keeps maps in agreement: finds the topological relations that generalisation broke.

The names in `__all__`, and those of `mapaccord.db`, are the public surface. All else is internal.
"""

import importlib
from typing import TYPE_CHECKING, Any

from mapaccord.errors import CrsError, DatabaseError, InputError, MapaccordError, NotFoundError, SchemaError

if TYPE_CHECKING:
    from mapaccord import db
    from mapaccord.consistency.checking import CheckResult, check
    from mapaccord.consistency.lineage import Lineage, set_link
    from mapaccord.consistency.terms import Finding, Method, Mode
    from mapaccord.consistency.waivers import unwaive, waive
    from mapaccord.consistency.watching import CheckStatus, list_checks, watch
    from mapaccord.consistency.worker import Refreshed, refresh, work
    from mapaccord.demo.tour import DemoResult, run_demo
    from mapaccord.report.page import ReportResult, write_report
    from mapaccord.service.attaching import attach, detach
    from mapaccord.service.dropping import drop
    from mapaccord.service.exporting import ExportResult, export
    from mapaccord.service.listing import Layer, list_layers
    from mapaccord.service.loading import LoadResult, load

__all__ = [
    "CheckResult",
    "CheckStatus",
    "CrsError",
    "DatabaseError",
    "DemoResult",
    "ExportResult",
    "Finding",
    "InputError",
    "Layer",
    "Lineage",
    "LoadResult",
    "MapaccordError",
    "Method",
    "Mode",
    "NotFoundError",
    "Refreshed",
    "ReportResult",
    "SchemaError",
    "attach",
    "check",
    "db",
    "detach",
    "drop",
    "export",
    "list_checks",
    "list_layers",
    "load",
    "refresh",
    "run_demo",
    "set_link",
    "unwaive",
    "waive",
    "watch",
    "work",
    "write_report",
]

# Imported on first use, so that a command pays only for the libraries that it needs.
_MODULES = {
    "consistency.checking": ("CheckResult", "check"),
    "consistency.lineage": ("Lineage", "set_link"),
    "consistency.terms": ("Finding", "Method", "Mode"),
    "consistency.waivers": ("unwaive", "waive"),
    "consistency.watching": ("CheckStatus", "list_checks", "watch"),
    "consistency.worker": ("Refreshed", "refresh", "work"),
    "demo.tour": ("DemoResult", "run_demo"),
    "report.page": ("ReportResult", "write_report"),
    "service.attaching": ("attach", "detach"),
    "service.dropping": ("drop",),
    "service.exporting": ("ExportResult", "export"),
    "service.listing": ("Layer", "list_layers"),
    "service.loading": ("LoadResult", "load"),
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name == "db":
            return importlib.import_module("mapaccord.db")
        for module, names in _MODULES.items():
            if name in names:
                return getattr(importlib.import_module(f"mapaccord.{module}"), name)
        raise AttributeError(f"module 'mapaccord' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
