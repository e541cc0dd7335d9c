"""Times `load` against ogr2ogr, `check` against the SQL that an analyst would write, and upkeep.

It runs on an embedded server of its own, which it removes afterwards.
"""

import argparse
import shutil
import subprocess
import sys
from pathlib import Path

import psycopg

import mapaccord
from benchmarks.maps import write_town
from benchmarks.timing import ours, timed, workshop
from benchmarks.upkeep import measure_upkeep

PEER_QUERY = """
    CREATE TABLE peer AS
    SELECT r.id a, b.id b, ST_Relate(r.geom, b.geom) s, ST_Relate(l.geom, b.geom) d
    FROM road r JOIN line l USING (id)
    JOIN building b ON b.geom && ST_Envelope(ST_Collect(r.geom, l.geom))
    WHERE ST_Intersects(r.geom, b.geom) OR ST_Intersects(l.geom, b.geom)
"""
DIFFERENCES = """
    SELECT count(*) FROM peer FULL JOIN mapaccord.check_exact ON (a::text, b::text) = (source_id, other_id)
    WHERE (s, d) IS DISTINCT FROM (source_matrix, derived_matrix)
"""


def measure(folder: Path, roads: int) -> None:
    file, url = folder / f"town{roads}.gpkg", mapaccord.db.url()
    write_town(file, roads)
    print(f"{roads:,} roads and {10 * roads:,} buildings")

    def ogr2ogr(layer: str) -> float:
        options = ["-overwrite", "--config", "PG_USE_COPY", "YES", "-lco", "GEOMETRY_NAME=geom"]
        return timed(lambda: subprocess.run(["ogr2ogr", "-f", "PostgreSQL", url, file, layer, *options], check=True))

    def load(label: str, layer: str, name: str, *options: str, peer: float | None = None) -> None:
        ours(label, "load", file, name, "--layer", layer, "--id", "id", *options, peer=peer)

    load("load buildings", "building", "buildings", peer=ogr2ogr("building"))
    load("load roads", "road", "roads", peer=ogr2ogr("road"))
    load("load lines, linked by a column", "line", "lines", "--from", "roads", "--link", "id", peer=ogr2ogr("line"))
    load("load lines, by shared ids", "line", "lines_by_ids", "--from", "roads")

    with psycopg.connect(url, autocommit=True) as connection:
        connection.execute("DROP TABLE IF EXISTS peer; CREATE INDEX ON road (id); CREATE INDEX ON line (id); ANALYZE")
        peer = timed(lambda: connection.execute(PEER_QUERY))
        ours("check, 1 mm", "check", "lines", "--against", "buildings", "--name", "town", peer=peer)
        ours("check, exact", "check", "lines", "--against", "buildings", "--name", "exact", "--tolerance=0", peer=peer)
        ours("report", "report", "town", folder / "town.html")
        pairs, good = connection.execute(
            "SELECT pairs, consistent FROM mapaccord.summary WHERE check_name = 'town' AND chosen"
        ).fetchone()
        [differences] = connection.execute(DIFFERENCES).fetchone()
    size = (folder / "town.html").stat().st_size / 1e6
    print(f"  {pairs:,} pairs; {pairs - good:,} findings in a report of {size:.1f} MB")
    if differences:
        sys.exit(f"{differences} exact pairs differ from the peer's")
    print("  the exact check's pairs and matrices equal the peer's")


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(prog="./run bench check", description=__doc__)
    parser.add_argument("--roads", type=int, nargs="+", default=[10_000, 100_000])
    sizes = parser.parse_args(arguments).roads
    if not shutil.which("ogr2ogr"):
        sys.exit("The peer ogr2ogr is missing. On Debian: apt-get install gdal-bin")
    with workshop() as folder:
        for roads in sizes:
            measure(folder, roads)
            for name in "roads", "buildings":
                mapaccord.drop(name, cascade=True)
            measure_upkeep(roads)
