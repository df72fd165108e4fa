"""Instructions that are read in bulk are those that CasADi's interface gives one by one."""

import casadi
import pytest

from hfdsl.compile.kernels import instruction_table
from hfdsl.compile.kernels.program import Program


@pytest.fixture
def long_formulas():
    x, y = casadi.SX.sym("x"), casadi.SX.sym("y")
    value = x
    for n in range(60):
        value = casadi.if_else(value < n / 7, casadi.exp(-value) * y, casadi.fmax(value, y) / (1.5 + n))
    return [x, y], [value, y, casadi.SX(2.5)]


def read(formulas):
    return vars(Program.from_casadi(*formulas))


def test_bulk_and_single_reads_agree(long_formulas, monkeypatch):
    symbols, outputs = long_formulas
    function = casadi.Function("f", [casadi.vcat(symbols)], [casadi.vcat(outputs)])
    assert instruction_table._find_serialized(function, function.n_instructions())
    in_bulk = read(long_formulas)
    monkeypatch.setattr(casadi.Function, "serialize", lambda self: "another format" * 999)
    assert read(long_formulas) == in_bulk
