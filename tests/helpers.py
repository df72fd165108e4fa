"""What the tests share."""

import os
import tempfile
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest

import hfdsl
from hfdsl.api import prepare_study
from hfdsl.compile.build import build_system, ground_problem
from hfdsl.compile.formulation.problem import pose_problem

ROOT = Path(__file__).parents[1]
DATA = Path(os.environ.get("HFDSL_TEST_DATA", ROOT.parent / "shared" / "data"))


def outside(name):
    """A file that is not part of the project, from the data folder or beside it."""
    path = DATA / name
    if not path.exists():
        pytest.skip(f"{name} is absent: set HFDSL_TEST_DATA to the folder of outside data")
    return path


def link(path, target):
    """Makes a symbolic link, or skips the test: Windows lets only some users make one."""
    with suppress(OSError):
        Path(path).symlink_to(target, Path(target).is_dir())
    if not Path(path).is_symlink():
        pytest.skip("symbolic links cannot be made here")


def load(text, **tables):
    """A model from its text. Each table is declared for it."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "model.hfm"
        path.write_text(text + "".join(f'\ndata {name} = "{name}.csv"' for name in tables), encoding="utf-8")
        return hfdsl.load(path, data=tables)


def baseline(text, **tables):
    return load(text, **tables).solve()["baseline"]


def close(actual, expected, rtol=1e-9, atol=0.0):
    np.testing.assert_allclose(np.asarray(actual, float), np.asarray(expected, float), rtol=rtol, atol=atol)


def slopes(function, point, step=1e-6):
    """The Jacobian, by central differences."""
    moves = step * np.eye(len(point))
    return np.column_stack([(function(point + move) - function(point - move)) / (2 * step) for move in moves])


def compiled(text, **options):
    """The compiled system of a model's baseline."""
    economy = prepare_study(load(text), {}, {}, 0, "auto").declared
    return build_system(ground_problem(pose_problem(economy), economy), **options)


def reduced_jacobian(point):
    """A system's Jacobian in its unknowns alone, as a dense matrix."""
    lifted, size = np.zeros((len(point.lifted),) * 2), len(point.x)
    np.add.at(lifted, point.structure.pattern, point.jacobian)
    return lifted[:size, :size] - lifted[:size, size:] @ np.linalg.solve(lifted[size:, size:], lifted[size:, :size])
