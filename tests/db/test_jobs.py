from concurrent.futures import ThreadPoolExecutor

import psycopg
import pytest

import mapaccord
from mapaccord.db.scheduler import Url, scheduler_at
from tests.bench import wait_until
from tests.db.square_job import TILES, squares

SQUARES = [tile * tile for tile in TILES]


@pytest.fixture
def empty(bench):
    bench.rows("CREATE TABLE failing (tile int)")
    return bench.contents()


def test_a_local_job_names_the_first_failure_and_leaves_nothing(bench, empty):
    assert squares(bench.url, None) == SQUARES
    bench.rows("INSERT INTO failing VALUES (3)")
    with pytest.raises(mapaccord.DatabaseError, match="division by zero"):
        squares(bench.url, None)
    assert bench.contents() == empty


def test_a_worker_that_is_killed_half_way_through_a_tile_loses_and_doubles_nothing(bench, empty, dask):
    with ThreadPoolExecutor() as threads, psycopg.connect(bench.url) as holder:
        holder.execute("SELECT pg_advisory_xact_lock(tile) FROM generate_series(4, 11) tile")
        running = threads.submit(squares, bench.url, dask.address)
        wait_until(lambda: running.done() or bench.value("SELECT count(*) FROM pg_locks WHERE NOT granted") == 2)
        dask.kill_a_worker()
        holder.rollback()
        assert running.result() == SQUARES
    assert bench.contents() == empty


@pytest.mark.parametrize("then", ["resumed", "changed", "local", "dropped"])
def test_an_interrupted_job(bench, empty, dask, caplog, then):
    bench.rows("INSERT INTO failing VALUES (5)")
    while not bench.value("SELECT count(*) FROM mapaccord.job_step WHERE stage = 'square'"):
        with pytest.raises(mapaccord.DatabaseError, match="division by zero"):
            squares(bench.url, dask.address)
    bench.rows("DELETE FROM failing")
    caplog.clear()
    if then == "dropped":
        assert mapaccord.drop("squares") == ["squares"]
    else:
        assert squares(bench.url, None if then == "local" else dask.address, 2 if then == "changed" else 1) == SQUARES
    assert ("Resuming" in caplog.text) == (then == "resumed")
    assert bench.contents() == empty


def test_what_a_scheduler_refuses(bench):
    with psycopg.connect(bench.url) as connection, pytest.raises(mapaccord.InputError, match="must be a URL"):
        scheduler_at("tcp://127.0.0.1:1", connection).__enter__()
    with pytest.raises(mapaccord.InputError, match="such as tcp://host:8786"):
        scheduler_at("pigeon://127.0.0.1", bench.url).__enter__()
    assert "secret" not in repr(Url("postgresql://me:secret@localhost/maps"))
