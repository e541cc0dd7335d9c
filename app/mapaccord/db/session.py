"""A thin face on a psycopg connection, which ignores the row and cursor factories of its owner."""

import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, TypeAlias

import psycopg
from psycopg import sql
from psycopg.rows import namedtuple_row, tuple_row

Query: TypeAlias = str | sql.SQL | sql.Composed
Parameters: TypeAlias = Sequence[Any] | Mapping[str, Any] | None
Row: TypeAlias = Any

_cursor_numbers = itertools.count()


def in_schema(name: str) -> sql.Identifier:
    return sql.Identifier("mapaccord", name)


class Session:
    def __init__(self, connection: psycopg.Connection[Any]) -> None:
        self.connection = connection

    def run(self, query: Query, parameters: Parameters = None) -> int:
        """Run a statement and return the number of rows it changed."""
        with self._cursor() as cursor:
            return cursor.execute(query, parameters, prepare=False).rowcount

    def rows(self, query: Query, parameters: Parameters = None) -> list[Row]:
        with self._cursor() as cursor:
            return cursor.execute(query, parameters, prepare=False, binary=True).fetchall()

    def row(self, query: Query, parameters: Parameters = None) -> Row:
        """The first row, or None."""
        return next(iter(self.rows(query, parameters)), None)

    def value(self, query: Query, parameters: Parameters = None) -> Any:
        row = self.row(query, parameters)
        return None if row is None else row[0]

    def column(self, query: Query, parameters: Parameters = None) -> list[Any]:
        return [row[0] for row in self.rows(query, parameters)]

    def batches(self, query: Query, parameters: Parameters = None, *, size: int) -> Iterator[list[Row]]:
        """Stream a result that need not fit in memory. Other statements may run between batches."""
        name = sql.Identifier(f"mapaccord_{next(_cursor_numbers)}")
        statement = sql.SQL(query) if isinstance(query, str) else query
        self.run(sql.SQL("DECLARE {} NO SCROLL CURSOR FOR {}").format(name, statement), parameters)
        fetch = sql.SQL("FETCH {} FROM {}").format(size, name)
        with psycopg.Cursor(self.connection, row_factory=tuple_row) as cursor:
            while batch := cursor.execute(fetch, binary=True, prepare=False).fetchall():
                yield batch
        # A cursor that is abandoned earlier ends with the transaction or its savepoint.
        self.run(sql.SQL("CLOSE {}").format(name))

    def copy(self, table: sql.Identifier, columns: Mapping[str, str], rows: Iterable[Sequence[Any]]) -> None:
        """Binary COPY. `columns` gives each column's type on the wire; a geometry is EWKB, sent as bytea."""
        names = sql.SQL(", ").join(map(sql.Identifier, columns))
        statement = sql.SQL("COPY {} ({}) FROM STDIN (FORMAT binary)").format(table, names)
        with self._cursor() as cursor, cursor.copy(statement) as copy:
            copy.set_types(list(columns.values()))
            for row in rows:
                copy.write_row(row)

    @contextmanager
    def savepoint(self) -> Iterator[None]:
        with self.connection.transaction():
            yield

    def _cursor(self) -> psycopg.Cursor[Any]:
        return psycopg.Cursor(self.connection, row_factory=namedtuple_row)
