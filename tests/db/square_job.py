"""A job for the tests, in a module that workers can import."""

from functools import partial

from psycopg import sql

from mapaccord.db.connections import transaction
from mapaccord.db.jobs import job_for
from mapaccord.db.scheduler import scheduler_at

TILES = range(12)


def square(table, session, tile):
    session.run(sql.SQL("INSERT INTO {} VALUES (%s, %s)").format(table), [tile, tile * tile])
    # A test holds up tiles with these locks, and fails them through the table.
    session.run("SELECT pg_advisory_xact_lock_shared(%s)", [tile])
    session.run("SELECT 1 / (tile - %s) FROM public.failing", [tile])


def squares(url, address, setting=1):
    with (
        scheduler_at(address, url) as scheduler,
        transaction(url) as session,
        job_for(session, "squares", scheduler, fingerprint=lambda _: setting) as job,
    ):
        table = job.table("squares")
        job.once("plan", lambda each: each.run(sql.SQL("CREATE TABLE {} (tile int, square int)").format(table)))
        job.each("square", TILES, partial(square, table), label="Squaring")
        return session.column(sql.SQL("SELECT square FROM {} ORDER BY tile").format(table))
