"""Times `load` against ogr2ogr, and `check` against the SQL and the script that an analyst would write.

It fails unless the exact check's pairs and matrices equal both peers'.
"""

import argparse
import sys
from functools import partial
from pathlib import Path
from statistics import median

import psycopg

import mapaccord
from benchmarks import check_peers
from benchmarks.maps import write_cadastre, write_town
from benchmarks.timing import measured, ogr2ogr, ours, timed, workshop

MAPS = {"town": write_town, "cadastre": write_cadastre}
CHECK = "check", "lines", "--against", "buildings"


def measure_loads(file: Path, with_peers: bool) -> None:
    for layer, lineage in ("building", ()), ("road", ()), ("line", ("--from", "roads", "--link", "id")):
        label = f"load {layer}s{', with lineage' if lineage else ''}"
        peer = ogr2ogr(file, layer) if with_peers else None
        ours(label, "load", file, f"{layer}s", "--layer", layer, "--id", "id", *lineage, peer=peer)


def measure_others(connection: psycopg.Connection) -> None:
    print(f"  {'peer: shapely, once':32}{timed(partial(check_peers.in_shapely, connection)):6.1f} s")
    measured(*CHECK, "--name=exact", "--tolerance=0")
    print(f"  {'the floor, once':32}{timed(partial(check_peers.floor, connection)):6.1f} s")
    for table in "peer", "script":
        if differences := connection.execute(check_peers.DIFFERENCES.format(table)).fetchone()[0]:
            sys.exit(f"{differences} exact pairs differ from those in the table {table}")
    print("  the exact check's pairs and matrices equal both peers'", flush=True)
    mapaccord.drop("exact")


def measure_checks(connection: psycopg.Connection, repeats: int, with_peers: bool) -> None:
    """The SQL and the checks take turns, so that a machine whose speed wanders treats them alike."""

    def settled(action):
        connection.execute("VACUUM ANALYZE")
        connection.execute("CHECKPOINT")
        return action()

    if with_peers:
        connection.execute("CREATE INDEX ON road (id); CREATE INDEX ON line (id)")
    in_sql, runs = [], {"check, first run": [], "check, replacing a run": []}
    for _ in range(repeats):
        if with_peers:
            in_sql.append(settled(partial(timed, partial(check_peers.in_sql, connection))))
        for found in runs.values():
            found.append(settled(partial(measured, *CHECK, "--name=timed")))
        totals = connection.execute("SELECT pairs, pairs - consistent FROM mapaccord.summary WHERE chosen").fetchone()
        mapaccord.drop("timed")
    print("  {:,} pairs, {:,} findings".format(*totals))
    if in_sql:
        print(f"  {'peer: SQL':32}{_spread(in_sql)}")
    for label, found in runs.items():
        seconds, megabytes = zip(*found, strict=True)
        ratio = f"  {median(in_sql) / median(seconds):4.1f} x as fast as the SQL" if in_sql else ""
        print(f"  {label:32}{_spread(seconds)}  {max(megabytes):5.0f} MB{ratio}", flush=True)


def _spread(seconds) -> str:
    return f"{median(seconds):6.1f} s ({min(seconds):.1f} to {max(seconds):.1f})"


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(prog="./run bench check", description=__doc__)
    parser.add_argument("--maps", choices=MAPS, nargs="+", default=list(MAPS))
    parser.add_argument("--roads", type=int, nargs="+", default=[10_000, 100_000])
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--no-peers", dest="peers", action="store_false")
    options = parser.parse_args(arguments)
    from mapaccord.consistency.screening import rehearse

    rehearse()  # Compiling happens once for an installation, so it is not timed.
    for name in options.maps:
        for roads in options.roads:
            with workshop() as folder, psycopg.connect(mapaccord.db.url(), autocommit=True) as connection:
                print(f"The {name}, with {roads:,} roads and {10 * roads:,} buildings or parcels")
                MAPS[name](folder / "map.gpkg", roads)
                measure_loads(folder / "map.gpkg", options.peers)
                measure_checks(connection, options.repeats, options.peers)
                if options.peers:
                    measure_others(connection)
