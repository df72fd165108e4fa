import numpy as np
import pytest
from helpers import close
from scipy import sparse

from hfdsl.solve.linalg.lu import factor_bordered, find_border
from hfdsl.solve.linalg.schur import SchurSolver


def arrowhead(random):
    """Firms with one to three unknowns each, in 60 sectors, under two aggregates."""
    firm = np.repeat(np.arange(200), random.integers(1, 4, 200))
    sector = np.concatenate([random.integers(0, 60, 200)[firm], np.arange(60), [-1, -1]])
    firm = np.append(firm, np.full(62, -1))
    ranks = np.where(firm >= 0, 200.0, np.where(sector >= 0, 60.0, 1.0))
    coarse = [np.logical_or.outer(level < 0, level < 0) for level in (firm, sector)]
    linked = coarse[1] | (np.equal.outer(sector, sector) & (coarse[0] | np.equal.outer(firm, firm)))
    return linked * random.normal(size=linked.shape), ranks


@pytest.mark.parametrize("pivot", [1, 1e-17, 0], ids=["regular", "nearly singular block", "singular block"])
def test_elimination_equals_a_dense_solve(pivot):
    random = np.random.default_rng(0)
    matrix, ranks = arrowhead(random)
    entries = sparse.coo_matrix(matrix)
    entries.data[(entries.row == 0) & (ranks[entries.col] == 200)] *= pivot
    target = random.normal(size=len(ranks))
    answer = SchurSolver.for_pattern(entries.row, entries.col, ranks, ranks).factor(entries.data)(target)
    close(answer, np.linalg.solve(entries.toarray(), target), 1e-6, 1e-8)


def test_long_paths_around_yearly_prices_are_eliminated_first():
    random, firms, years = np.random.default_rng(0), 6, 120
    path = sparse.diags([np.ones(years - 1), np.full(years, 3.0), np.ones(years - 1)], [-1, 0, 1])
    prices = sparse.vstack([sparse.diags(random.normal(size=years)) for _ in range(firms)])
    entries = sparse.bmat([[sparse.block_diag([path] * firms), prices], [prices.T, -sparse.eye(years)]], "coo")
    columns = np.append(np.full(firms * years, 720.0), np.full(years, 120.0))
    rows = np.where((np.arange(len(columns)) % years == 0) & (columns == 720), 200.0, columns)
    target = random.normal(size=len(rows))
    answer = factor_bordered(entries, *find_border(rows, columns))(target)
    close(answer, np.linalg.solve(entries.toarray(), target))


def routes(caplog, entries, steps=1):
    """What is logged while one plan solves the matrix for some steps. Each answer must satisfy the equations."""
    caplog.set_level("DEBUG", "hfdsl")
    ranks, target = np.ones(entries.shape[0]), np.ones(entries.shape[0])
    plan = SchurSolver.for_pattern(entries.row, entries.col, ranks, ranks)
    for _ in range(steps):
        close(entries @ plan.factor(entries.data)(target), target, 1e-6)
    return caplog.text


def network(random, size, diagonal):
    """Each row reads its own unknown and four others."""
    links = np.arange(size).repeat(4), random.integers(0, size, 4 * size)
    return (
        sparse.coo_matrix((random.normal(size=4 * size), links), (size, size)) + diagonal * sparse.eye(size)
    ).tocoo()


@pytest.mark.parametrize("disguise", ["stored zeros", "equations in another order", "a link to the next year"])
def test_separate_years_are_factored_and_not_iterated(caplog, disguise):
    random = np.random.default_rng(0)
    years = sparse.block_diag([network(random, 200, 5) for _ in range(30)], "coo")
    rows, columns, values = years.row, years.col, years.data
    if disguise == "stored zeros":
        padding = network(random, 6000, 0)
        rows, columns = np.append(rows, padding.row), np.append(columns, padding.col)
        values = np.append(values, 0 * padding.data)
    else:
        if disguise == "a link to the next year":
            firsts = np.arange(0, 5800, 200)
            rows, columns, values = (
                np.append(rows, firsts),
                np.append(columns, firsts + 200),
                np.append(values, [1] * 29),
            )
        rows = random.permutation(6000)[rows]
    logged = routes(caplog, sparse.coo_matrix((values, (rows, columns))))
    assert "6000 unknowns: sparse LU" in logged and "GMRES" not in logged


def test_a_network_is_iterated(caplog):
    logged = routes(caplog, network(np.random.default_rng(0), 6000, 5))
    assert "6000 unknowns: GMRES" in logged and "gives way" not in logged


def test_an_iteration_that_failed_is_not_tried_at_the_next_step(caplog, monkeypatch):
    monkeypatch.setattr("hfdsl.solve.linalg.schur._MIN_GMRES_SIZE", 0)
    monkeypatch.setattr("hfdsl.solve.linalg.gmres._MAX_LU_WORK", 0)
    logged = routes(caplog, network(np.random.default_rng(0), 600, 0.5), steps=3)
    assert logged.count("GMRES does not converge") == 1 and "600 unknowns: sparse LU" in logged
