"""A copy of the scene, in which a command can be halted at any of its writes."""

from contextlib import contextmanager

import psycopg

from tests.bench import Bench, wait_until
from tests.faults.processes import WAIT_AT_THE_GATE, Command

# Every statement that changes one of our tables, or any definition, is counted. The chosen one waits at the gate.
TRAP = f"""
    CREATE SCHEMA trap;
    CREATE SEQUENCE trap.writes;
    CREATE TABLE trap.chosen (number bigint);
    CREATE TABLE trap.transactions (id xid8);
    CREATE FUNCTION trap.count() RETURNS void LANGUAGE sql AS $$
        INSERT INTO trap.transactions SELECT pg_current_xact_id();
        {WAIT_AT_THE_GATE} WHERE (SELECT nextval('trap.writes')) = (SELECT max(number) FROM trap.chosen) $$;
    CREATE FUNCTION trap.on_write() RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER AS
        'BEGIN PERFORM trap.count(); RETURN NULL; END';
    CREATE FUNCTION trap.on_definition() RETURNS event_trigger LANGUAGE plpgsql SECURITY DEFINER AS
        'BEGIN PERFORM trap.count(); END';
    DO $$ DECLARE name regclass; BEGIN
        FOR name IN SELECT oid FROM pg_class WHERE relnamespace = 'mapaccord'::regnamespace AND relkind = 'r' LOOP
            EXECUTE format('CREATE TRIGGER trap AFTER INSERT OR UPDATE OR DELETE ON %s
                            EXECUTE FUNCTION trap.on_write()', name);
        END LOOP;
    END $$;
    CREATE EVENT TRIGGER trap ON ddl_command_end EXECUTE FUNCTION trap.on_definition()
"""
_OTHERS = """
    FROM pg_stat_activity
    WHERE datname = current_database() AND backend_type = 'client backend' AND application_name <> 'stage'
"""
_RELATIONS = "SELECT oid::regclass::text FROM pg_class WHERE relnamespace = to_regnamespace('mapaccord')"
_OBJECTS = (
    f"{_RELATIONS} UNION ALL SELECT tgname::text FROM pg_trigger UNION ALL SELECT nspname::text FROM pg_namespace"
)


class Stage(Bench):
    """Its own connection is a superuser's."""

    def __init__(self, url, folder):
        super().__init__(url, folder)
        self._admin = psycopg.connect(url, user="postgres", application_name="stage", autocommit=True)

    def close(self):
        self._admin.close()

    def rows(self, query, *parameters):
        cursor = self._admin.execute(query, parameters or None)
        return cursor.fetchall() if cursor.description else []

    def everything(self):
        files = {path.name: path.is_file() and path.read_bytes() for path in self.folder.iterdir()}
        objects = sorted(name for name in self.column(_OBJECTS) if not name.startswith("pg_"))
        return self.contents(), objects, files

    def outline(self):
        """What two runs have in common, though their ids and times differ."""
        views = self.column(f"{_RELATIONS} AND relkind = 'v' AND relname !~ '^_'")
        rows = {view: self.value(f"SELECT count(*) FROM {view}") for view in views}
        return rows, len(self.column(_RELATIONS)), sorted(path.name for path in self.folder.iterdir())

    def count_afresh(self, halt_at=None):
        self.rows("SELECT setval('trap.writes', 1, false); DELETE FROM trap.chosen; DELETE FROM trap.transactions")
        self.rows("INSERT INTO trap.chosen VALUES (%s)", halt_at)

    def counted(self):
        """The writes that were committed, and the transactions that they were in."""
        return self.rows("SELECT count(*), count(DISTINCT id) FROM trap.transactions")[0]

    def sessions(self):
        return self.value(f"SELECT count(*) {_OTHERS}")

    def waiting(self):
        return self.value(f"SELECT count(*) {_OTHERS} AND wait_event_type = 'Lock'")

    def drafts(self):
        return len(list(self.folder.glob(".mapaccord-*")))

    def end_sessions(self):
        """What a server does as it stops."""
        self.rows(f"SELECT pg_terminate_backend(pid) {_OTHERS}")

    def open_gate(self):
        self.rows("SELECT pg_advisory_unlock_all()")

    @contextmanager
    def halted(self, line, write=None, prepare=None):
        """The command, once it waits at the gate."""
        self.count_afresh(write)
        self.rows("SELECT pg_advisory_lock(7)")
        with self._waiting(line, prepare) as command:
            yield command
        self.open_gate()

    @contextmanager
    def halted_reading(self, line):
        """The command, once it waits to read its first table."""
        tables = self.column(f"{_RELATIONS} AND relkind = 'r' AND relname <> 'alembic_version'")
        with psycopg.connect(self.url, application_name="stage") as holder:
            holder.execute(f"LOCK {', '.join(tables)}")
            with self._waiting(line) as command:
                yield command

    def two_at_once(self, line, halted):
        """Start the command beside a halted one, and let both go on once it waits too. Gives codes and messages."""
        with halted as first, Command(line) as second:
            wait_until(lambda: second.has_ended or 2 in (self.waiting(), self.drafts()))
            self.open_gate()
            codes, _, messages = zip(first.outcome(), second.outcome(), strict=True)
        return list(codes), list(messages)

    @contextmanager
    def _waiting(self, line, prepare=None):
        with Command(line, prepare) as command:
            wait_until(lambda: command.has_ended or self.waiting())
            assert not command.has_ended, command.outcome()
            yield command
