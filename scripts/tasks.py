"""Runs one of the project's tasks, such as `python scripts/tasks.py test`, on Windows, macOS or Linux.

A task first installs what it needs into `.venv`, so this script uses only the standard library.
"""

import argparse
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
OLDEST_PYTHON = (3, 11)
BENCHMARKS = (
    "cournot trade caliendo_parro corners returns_to_scale sweep startup reading "
    "estimation production factor_shares superstars compiler hessian"
).split()
# The checkers and their stubs run no test, and the stubs would demand recent versions of the libraries.
CHECKERS = re.compile(r"mypy|ruff|import-linter|types-|[\w-]+-stubs")
SETTINGS = {
    # Threads that compete for cores slow the tests, and make the benchmarks' small peers look slow.
    "OPENBLAS_NUM_THREADS": "1",
    "VECLIB_MAXIMUM_THREADS": "1",
    # The tests write their small files in Python's default encoding, which on Windows has no Greek letters.
    "PYTHONUTF8": "1",
}


def run(*command):
    """Runs a command in the project's folder. If it fails, the script exits with its status."""
    if status := status_of(*command):
        sys.exit(status)


def status_of(*command):
    """Runs a command in the project's folder, and returns its exit status."""
    return subprocess.call([str(part) for part in command], cwd=ROOT, env={**os.environ, **SETTINGS})


def program(name, environment=".venv"):
    """Returns the path of a program in a virtual environment."""
    return ROOT / environment / (f"Scripts/{name}.exe" if sys.platform == "win32" else f"bin/{name}")


def set_up(environment=".venv", requirements=("--editable", ".[dev]")):
    """Installs the requirements into a virtual environment, unless that was done since pyproject.toml last changed.

    Returns the environment's Python.
    """
    folder, python = ROOT / environment, program("python", environment)
    ready = folder / "ready"
    if python.exists() and ready.exists() and ready.stat().st_mtime >= (ROOT / "pyproject.toml").stat().st_mtime:
        return python
    if sys.version_info < OLDEST_PYTHON:
        sys.exit(f"hfdsl needs Python 3.11 or later, and this is Python {sys.version.split()[0]}.")
    if folder.is_symlink():
        sys.exit(f"`{folder}` is out of date, but it is a link, so nothing is installed there.")
    print(f"Installing into {environment}, which takes a few minutes the first time.", file=sys.stderr, flush=True)
    if not (python.exists() and program("pip", environment).exists()):
        run(sys.executable, "-m", "venv", "--clear", folder)
    run(python, "-m", "pip", "install", "--quiet", *requirements)
    ready.touch()
    return python


def oldest_requirements(project):
    """Returns what the tests need, with each library that hfdsl runs on pinned to its lower bound.

    `project` is the table of that name in pyproject.toml. The tools that only the tests use are left free.
    """
    extras, pins = project["optional-dependencies"], []
    for requirement in [*project["dependencies"], *extras["cluster"], *extras["editor"]]:
        if not (bound := re.fullmatch(r"([^<>=;]+)>=([\w.]+)[^;]*(;.*)?", requirement)):
            sys.exit(f"`{requirement}` in pyproject.toml has no lower bound.")
        pins.append(f"{bound[1]}=={bound[2]}{bound[3] or ''}")
    return pins + [tool for tool in extras["dev"] if not CHECKERS.match(tool) and not tool.startswith("hfdsl[")]


def demo():
    """Solve the bundled model `oligopoly`."""
    run(set_up(), "-m", "hfdsl", "solve", "oligopoly")


def run_pytest(python, arguments):
    """Runs pytest with the user's arguments, or else all the tests on two processes."""
    run(python, "-m", "pytest", "-rs", *(arguments or ["-n", "2"]))


def test(*arguments):
    """Run the tests. Further arguments go to pytest."""
    run_pytest(set_up(), arguments)


def test_oldest(*arguments):
    """Run the tests with the lowest declared version of each dependency, in .venv-oldest."""
    if sys.version_info[:2] != OLDEST_PYTHON:
        sys.exit("Run this task with Python 3.11: the oldest libraries have no wheels for later versions.")
    import tomllib

    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    run_pytest(set_up(".venv-oldest", ["--editable", ".", *oldest_requirements(project)]), arguments)


def lint():
    """Run ruff, mypy and the check of imports between packages."""
    set_up()
    run(program("ruff"), "check", ".")
    run(program("ruff"), "format", "--check", ".")
    run(program("mypy"))
    run(program("lint-imports"), "--no-cache")


def docs():
    """Build the manual as a website, in site/."""
    run(set_up(), "-m", "mkdocs", "build", "--strict")


def figure():
    """Draw the README's figure again."""
    run(set_up(), "-m", "hfdsl", "solve", "oligopoly", "--out", "build/oligopoly", "--format", "png")
    shutil.copy(ROOT / "build/oligopoly/figures/markups.png", ROOT / "docs/images/markups.png")


def benchmark():
    """Measure speed and memory."""
    python = set_up()
    run(python, "-m", "pip", "install", "--quiet", "--editable", ".[benchmark]")
    # A missed target stops no later benchmark.
    if missed := [name for name in BENCHMARKS if status_of(python, f"benchmarks/{name}.py")]:
        sys.exit(f"These benchmarks failed or missed a target: {', '.join(missed)}.")


def stress():
    """Measure how often the solver fails, or is wrong, on random models."""
    python = set_up()
    run(python, "benchmarks/convergence.py")
    run(python, "benchmarks/composition.py")


def replicate():
    """Rebuild the tables of the trade paper, and run the Monte Carlo studies."""
    python = set_up()
    run(python, "scripts/trade_tables.py")
    run(python, "scripts/selection_study.py", "sharp")
    run(python, "scripts/selection_study.py", "noisy")
    run(python, "scripts/factor_shares_study.py")


TASKS = {
    task.__name__.replace("_", "-"): task
    for task in (demo, test, test_oldest, lint, docs, figure, benchmark, stress, replicate)
}


def main(arguments=None):
    """Runs the task that the command line names."""
    listing = "tasks:\n" + "\n".join(f"  {name:13}{task.__doc__}" for name, task in TASKS.items())
    parser = argparse.ArgumentParser(description=__doc__, epilog=listing, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("task", choices=TASKS, metavar="TASK")
    parser.add_argument("arguments", nargs=argparse.REMAINDER, help="for pytest")
    options = parser.parse_args(arguments)
    if options.arguments and not options.task.startswith("test"):
        parser.error(f"`{options.task}` takes no arguments")
    try:
        TASKS[options.task](*options.arguments)
    except KeyboardInterrupt:
        sys.exit(130)


if __name__ == "__main__":
    main()
