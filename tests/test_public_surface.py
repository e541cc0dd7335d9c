"""What programs may rely on. A line may be added to public_surface.txt, but never changed or taken out."""

import dataclasses
import enum
import inspect
from pathlib import Path

import typer

import mapaccord
from mapaccord.cli.app import app

SQL_SURFACE = """
    SELECT format('sql view %s.%s %s', relname, attname, atttypid::regtype)
    FROM pg_class JOIN pg_attribute ON attrelid = oid
    WHERE relnamespace = 'mapaccord'::regnamespace AND relkind = 'v' AND relname !~ '^_'
    UNION ALL
    SELECT format('sql %s %s %s %s', routine_name, CASE parameter_mode WHEN 'IN' THEN ordinal_position::text
                  ELSE 'returns' END,
                  parameter_name, p.udt_name)
    FROM information_schema.routines JOIN information_schema.parameters p USING (specific_schema, specific_name)
    WHERE specific_schema = 'mapaccord' AND routine_name !~ '^_'
"""


def python_surface(module):
    for name in module.__all__:
        value, label = getattr(module, name), f"python {module.__name__}.{name}"
        yield label
        if inspect.ismodule(value):
            yield from python_surface(value)
        elif inspect.isfunction(value):
            for position, parameter in enumerate(inspect.signature(value).parameters.values(), 1):
                yield f"{label} {'keyword' if parameter.kind is parameter.KEYWORD_ONLY else position} {parameter.name}"
        elif issubclass(value, enum.Enum):
            yield from (f"{label}.{member.name}" for member in value)
        elif dataclasses.is_dataclass(value):
            members = [field.name for field in dataclasses.fields(value)] + list(vars(value))
            yield from (f"{label}.{member}" for member in members if not member.startswith("_"))


def command_surface(command, label="command mapaccord"):
    yield label
    yield from (f"{label} {flag}" for parameter in command.params for flag in parameter.opts if flag.startswith("-"))
    for name, child in getattr(command, "commands", {}).items():
        yield from command_surface(child, f"{label} {name}")


def test_the_public_surface_is_the_listed_one(bench):
    listed = set(Path(__file__).with_name("public_surface.txt").read_text().splitlines())
    today = {*python_surface(mapaccord), *command_surface(typer.main.get_command(app)), *bench.column(SQL_SURFACE)}
    assert sorted(listed - today) == [], "programs rely on these"
    assert sorted(today - listed) == [], "list these, if they are meant to be public for good"
