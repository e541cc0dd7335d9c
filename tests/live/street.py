"""Three tables of a user's own: roads, their centre lines, and houses."""

import mapaccord
from tests.bench import findings, wait_until

THROUGH = "SRID=32631;LINESTRING (0 5, 45 20, 100 5)"
STRAIGHT = "SRID=32631;LINESTRING (0 5, 100 5)"
BEND_THE_ROAD = f"UPDATE gis.lines SET geom = '{THROUGH}' WHERE id = 1"
TABLES = """
    CREATE SCHEMA gis;
    CREATE TABLE gis.roads (id integer PRIMARY KEY, geom geometry(Polygon, 32631));
    CREATE TABLE gis.lines (id integer PRIMARY KEY, road integer, name text, geom geometry(LineString, 32631));
    CREATE TABLE gis.houses (id integer PRIMARY KEY, geom geometry(Polygon, 32631));
"""
ROWS = f"""
    INSERT INTO gis.roads VALUES (1, ST_MakeEnvelope(0, 0, 100, 10, 32631)),
        (2, ST_MakeEnvelope(0, 500, 100, 510, 32631));
    INSERT INTO gis.lines VALUES (1, 1, 'High', '{STRAIGHT}'), (2, 2, 'Low', 'SRID=32631;LINESTRING (0 505, 100 505)');
    INSERT INTO gis.houses VALUES (7, ST_MakeEnvelope(40, 14, 50, 24, 32631)),
        (8, ST_MakeEnvelope(40, 510, 50, 520, 32631));
"""
AT_FIRST = {("2", "8"): "weakened"}
BENT = AT_FIRST | {("1", "7"): "conflict"}


def set_up_street(bench, mode):
    """The check `c`, of the lines against the houses, watched."""
    bench.rows(TABLES + ROWS)
    mapaccord.attach("gis.roads", "roads", db=bench.url)
    mapaccord.attach("gis.lines", "lines", source="roads", link_column="road", db=bench.url)
    mapaccord.attach("gis.houses", "houses", db=bench.url)
    mapaccord.check("lines", "houses", name="c", db=bench.url)
    mapaccord.watch("c", mode, db=bench.url)
    return bench


def found(bench):
    return findings(bench.verdicts("c"))


def status(bench):
    [row] = bench.rows("SELECT * FROM mapaccord.status WHERE check_name = 'c'")
    return row


def wait_for_a_blocked_session(bench):
    query = "SELECT count(*) FROM pg_stat_activity WHERE wait_event_type = 'Lock' AND datname = current_database()"
    wait_until(lambda: bench.value(query))
