"""Runs a benchmark's job with the hfdsl of an earlier commit, which is then its peer."""

import io
import json
import os
import subprocess
import sys
import tempfile
import zipfile
from contextlib import contextmanager
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
# The commit against which the targets for compiling and for large panels are set.
REFERENCE = "b40dec5"


@contextmanager
def earlier_tree(commit=REFERENCE):
    """Gives a temporary folder with the source and models of `commit`, or None, with a message, if git cannot."""
    command = ["git", "-C", ROOT, "archive", "--format=zip", commit, "src", "grammar", "models"]
    try:
        archive = subprocess.run(command, capture_output=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError):
        print(f"Skipped the comparison with commit {commit}: it needs git, and a clone with the whole history.")
        yield None
        return
    with tempfile.TemporaryDirectory() as folder:
        zipfile.ZipFile(io.BytesIO(archive)).extractall(folder)
        # An installed package has its bytecode, so neither side should pay for making it.
        subprocess.run([sys.executable, "-m", "compileall", "-q", Path(folder, "src")], check=True)
        yield Path(folder)


def run_in_tree(tree, script, *arguments, **environment):
    """Runs the Python file `script` in a new process that imports the hfdsl of `tree`, which may be `ROOT`.

    Returns the last line that it prints, read as JSON. The script can use only what both trees have, such as `load`.
    """
    environment = {**os.environ, **environment, "PYTHONPATH": str(tree / "src")}
    command = [sys.executable, script, *map(str, arguments)]
    printed = subprocess.run(command, env=environment, stdout=subprocess.PIPE, text=True, check=True).stdout
    return json.loads(printed.splitlines()[-1])
