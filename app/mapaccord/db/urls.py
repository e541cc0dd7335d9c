"""Reading connection URLs, and showing them without their passwords."""

import os
from urllib.parse import quote, urlencode

import psycopg
from psycopg.conninfo import conninfo_to_dict

from mapaccord.errors import InputError

_SECRETS = ("password", "sslpassword", "oauth_client_secret")


def chosen_url(url: str | None) -> str | None:
    """The URL of the user's own server, or None for the embedded one."""
    return url or os.environ.get("MAPACCORD_DB") or None


def parse_url(url: str) -> dict[str, str]:
    for dialect in ("psycopg", "psycopg2"):
        url = url.replace(f"postgresql+{dialect}://", "postgresql://", 1)
    try:
        settings = {key: str(value) for key, value in conninfo_to_dict(url).items()}
    except psycopg.ProgrammingError:
        settings = None
    # An unescaped @ or / in a password spills the rest of it into the host, the port or the name.
    if settings is None or _is_garbled(settings):
        # libpq's own message quotes the URL, password and all.
        raise InputError(
            "The database URL cannot be read. Expected postgresql://user@host:port/database, "
            "with characters such as @, / and % in a password percent-encoded."
        )
    return settings


def _is_garbled(settings: dict[str, str]) -> bool:
    host, ports = settings.get("host", ""), settings.get("port", "").replace(",", "")
    spilt = "@" in settings.get("dbname", "") and "user" not in settings
    return spilt or ("@" in host[1:] and not host.startswith("/")) or bool(ports and not ports.isdigit())


def public_url(settings: dict[str, str]) -> str:
    """A URL that psql takes, with no password in it."""
    shown = {key: value for key, value in settings.items() if key not in _SECRETS}
    database = quote(shown.pop("dbname", ""), safe="")
    return f"postgresql:///{database}?{urlencode(sorted(shown.items()), quote_via=quote, safe='/')}"
