import subprocess
import sys
import zipfile
from pathlib import Path

from hatchling.builders.wheel import WheelBuilder


def test_the_wheel_carries_all_that_the_demo_needs(tmp_path, new_database):
    [wheel] = WheelBuilder(str(Path(__file__).parents[1])).build(directory=str(tmp_path), versions=["standard"])
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(tmp_path)
    assert list(tmp_path.glob("mapaccord/db/sql/*.sql"))

    script = """
import pathlib, sys, mapaccord
assert pathlib.Path(mapaccord.__file__).parents[1] == pathlib.Path.cwd()
mapaccord.db.upgrade(db=sys.argv[1])
print(mapaccord.run_demo("town", db=sys.argv[1]).check.conflict)
"""
    done = subprocess.run([sys.executable, "-c", script, new_database()], cwd=tmp_path, capture_output=True, text=True)
    assert done.stdout == "3\n", done.stderr
