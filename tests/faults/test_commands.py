"""Each command that writes is cut off, interrupted, killed and run twice at once."""

import signal

import pyogrio
import pytest
import typer

from mapaccord.cli.app import app
from tests.bench import cli, wait_until
from tests.faults.processes import INTERRUPTED, halt_before_a_file_is_moved
from tests.faults.scene import APART, CASES, READ_ONLY

KILLED = (-signal.SIGKILL, "", "")


def names_of(command, name=""):
    children = getattr(command, "commands", {})
    return {leaf for word, child in children.items() for leaf in names_of(child, f"{name} {word}".strip())} or {name}


def test_every_command_is_in_the_table_or_only_reads():
    tried = {
        name for name in names_of(typer.main.get_command(app)) if any(f"{c} ".startswith(f"{name} ") for c in CASES)
    }
    assert names_of(typer.main.get_command(app)) - tried == READ_ONLY.keys() | APART


def test_those_that_only_read_write_nothing(new_stage):
    stage = new_stage()
    before = stage.everything()
    for name, arguments in READ_ONLY.items():
        assert cli(f"{name} {arguments}").exit_code == 0, name
    assert (stage.everything(), stage.counted()) == (before, (0, 0))


def assert_cut_off(stage, command):
    stage.end_sessions()
    code, output, messages = command.outcome()
    assert (code, output) == (3, ""), messages
    assert messages.startswith("error: "), messages
    assert "The connection to the database was lost" in messages
    assert len(messages.splitlines()) == 2, messages


def assert_ends(stage, command, number, outcome):
    """The gate stays shut, so neither the command nor the server may wait for the statement to finish."""
    command.send(number)
    assert command.outcome() == outcome
    wait_until(lambda: not stage.sessions() and not stage.drafts())


@pytest.mark.parametrize("case", [case for case in CASES if not case.file], ids=str)
def test_a_command_that_stores(scene, new_stage, case):
    line, calm = case.line.format(**scene.blanks), new_stage(case.first)
    once = cli(line)
    assert once.exit_code == 0, once.output
    last, transactions = calm.counted()
    assert transactions == 1
    twice = cli(line)

    stage = new_stage(case.first)
    before, middle = stage.everything(), (last + 1) // 2
    with stage.halted(line, middle) as command:
        assert_cut_off(stage, command)
    with stage.halted(line, middle) as command:
        assert_ends(stage, command, signal.SIGINT, INTERRUPTED)
    with stage.halted(line, last) as command:
        assert_ends(stage, command, signal.SIGKILL, KILLED)
    assert stage.everything() == before

    assert stage.two_at_once(line, stage.halted(line, middle)) == ([0, twice.exit_code], [once.stderr, twice.stderr])
    assert stage.outline() == calm.outline()


@pytest.mark.parametrize("case", [case for case in CASES if case.file], ids=str)
def test_a_command_that_writes_a_file(new_stage, case):
    stage = new_stage()
    before = stage.everything()
    if not case.line.startswith("contour"):  # It needs no database.
        with stage.halted_reading(case.line) as command:
            assert_cut_off(stage, command)
    for number, outcome in (signal.SIGINT, INTERRUPTED), (signal.SIGKILL, KILLED):
        with stage.halted(case.line, prepare=halt_before_a_file_is_moved) as command:
            assert_ends(stage, command, number, outcome)
    assert stage.everything() == before

    codes, messages = stage.two_at_once(case.line, stage.halted(case.line, prepare=halt_before_a_file_is_moved))
    assert codes == [0, 0], messages
    *stored, files = stage.everything()
    assert stored == list(before[:2])
    assert files.keys() == before[2].keys() | {case.file}
    assert files[case.file] != before[2].get(case.file)


def test_two_layers_written_to_one_geopackage_at_once_both_stay(new_stage):
    stage = new_stage()
    halted = stage.halted("export roads both.gpkg", prepare=halt_before_a_file_is_moved)
    assert stage.two_at_once("export houses both.gpkg", halted) == ([0, 0], ["", ""])
    assert sorted(pyogrio.list_layers("both.gpkg")[:, 0]) == ["houses", "roads"]
