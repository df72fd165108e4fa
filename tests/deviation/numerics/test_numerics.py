"""The check's own linear algebra and differentiation, against NumPy's dense solver and finite differences."""

import numpy as np
import pytest
from helpers import close
from hypothesis import given
from hypothesis import strategies as st

from hfdsl.deviation.numerics.autodiff import Tape, TapeInput
from hfdsl.deviation.numerics.batched_lu import BatchedLU, BlockCooMatrix, find_basis


def sparse(dense, systems):
    rows, columns = np.nonzero(dense)
    return BlockCooMatrix(rows, columns, dense[rows, columns], systems, dense.shape[1])


def random_systems(random, sizes, density):
    """A block for each system: a shuffled strong diagonal, one full row and column, and scattered entries."""
    systems = np.repeat(np.arange(len(sizes)), sizes)
    dense = np.zeros((len(systems),) * 2)
    for start, size in zip(np.cumsum(sizes) - sizes, sizes, strict=True):
        present = random.random((size, size)) < density
        present[0] = present[:, 0] = True
        block = present * random.uniform(-1, 1, (size, size)) / size + np.eye(size)
        dense[start : start + size, start : start + size] = block[random.permutation(size)]
    return dense, systems


@given(st.integers(0, 10**6), st.lists(st.integers(1, 60), min_size=1, max_size=3), st.sampled_from([0, 0.03, 1]))
def test_batched_lu_solves_each_trial(seed, sizes, density):
    random = np.random.default_rng(seed)
    dense, systems = random_systems(random, sizes, density)
    matrix, right = sparse(dense, systems), random.normal(size=(2, len(dense)))
    trials = dense * random.uniform(0.9, 1.1, (2, *dense.shape))
    for transposed in (False, True):
        found = BatchedLU(matrix).solve(trials[:, matrix.rows, matrix.columns], right, transposed)
        expected = np.linalg.solve(trials.swapaxes(1, 2) if transposed else trials, right[..., None])[..., 0]
        close(found, expected, 1e-6, 1e-8)


def test_a_singular_trial_spoils_no_other():
    matrix = sparse(np.array([[1.0, 1], [1, 2]]), np.zeros(2, int))
    found = BatchedLU(matrix).solve(np.array([[1.0, 1, 1, 2], [1, 1, 1, 1]]), np.array([[2.0, 3], [2, 3]]))
    close(found, [[1, 1], [np.nan, np.nan]])


@pytest.mark.parametrize("size", [4, 40])
def test_a_basis_leaves_the_highest_priorities_free_and_drops_a_repeated_row(size):
    random = np.random.default_rng(0)
    dense = np.column_stack([random_systems(random, [size], 0)[0], random.normal(size=(size, 2))])
    dense = np.vstack([dense, dense[0] + dense[1]])
    with np.errstate(all="ignore"):
        rows, columns = find_basis(sparse(dense, np.zeros(size + 1, int)), np.append(np.zeros(size, int), [1, 1]))
    assert sorted(columns) == list(range(size))
    assert np.linalg.matrix_rank(dense[np.ix_(rows, columns)]) == size


def test_derivatives_through_a_branch_that_has_no_value():
    tape = Tape(2)
    x, y = (tape.append(TapeInput(np.arange(2), np.array(slots))) for slots in ([0, 1], [2, 2]))
    root = tape.apply("multiply", tape.apply("power", x, y), tape.apply("erf", x))
    value = tape.apply(
        "if", tape.apply(">", x, tape.append(np.zeros(()))), root, tape.apply("exp", tape.apply("add", x, y))
    )
    point = np.array([[0.7, -0.4, 1.3]])
    with np.errstate(all="ignore"):
        in_x, in_y = tape.backward(tape.forward(point), {value: np.ones(())})
        moves = 1e-6 * np.array([[1.0, 1, 0], [0, 0, 1]])
        expected = (tape.forward(point + moves)[value] - tape.forward(point - moves)[value]) / 2e-6
    close([in_x[0], in_y[0]], expected, 1e-7)
