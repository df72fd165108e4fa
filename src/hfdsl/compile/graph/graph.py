"""The compiled problem: scalar CasADi expressions, each applied to many rows, with gathers and sums between them."""

from __future__ import annotations

from dataclasses import dataclass, field

import casadi
import numpy as np

from hfdsl.compile.formulation.masks import Gate
from hfdsl.compile.formulation.transforms import Coordinates
from hfdsl.compile.kernels.program import Program, Scalar
from hfdsl.data.arrays.indexing import equal, is_constant
from hfdsl.model.ir.model import Equation
from hfdsl.support.array_types import Array

# Stands for log(0). It is finite, so that differences and derivatives are too.
LOG_ZERO = -1e5


@dataclass(frozen=True, eq=False)
class Group:
    """A run of values. `rank` says how fine its level is."""

    size: int
    rank: float
    in_levels: bool


@dataclass(frozen=True, eq=False)
class Unknown(Group):
    name: str
    coordinates: Coordinates
    start: Array
    gates: tuple[Gate, ...] = ()


@dataclass(frozen=True, eq=False)
class Total(Group):
    """A sum of its blocks' values; unless `in_levels`, the log of the sum of their exponentials."""

    blocks: list[Block]


@dataclass(frozen=True, eq=False)
class Slot:
    """An input: the `source` gathered at the places in `data`, or with no source the data itself."""

    symbol: Scalar
    source: Unknown | Total | None
    data: Array


@dataclass(eq=False)
class Block:
    rows: Array
    value: Scalar = None
    slots: list[Slot] = field(default_factory=list)
    # What the value has been translated to. A block that differs only in its rows can share them.
    programs: dict[tuple, Program] = field(default_factory=dict)
    gates: tuple[Gate, ...] = ()

    @property
    def size(self) -> int:
        return len(self.rows)

    @property
    def moving(self) -> list[Slot]:
        return [slot for slot in self.slots if slot.source]

    @property
    def data(self) -> list[Array | None]:
        """For each slot its data, as one number if all rows share it, or None if it moves."""
        return [None if x.source else x.data[0] if is_constant(x.data) else x.data for x in self.slots]

    def slot(self, source: Unknown | Total | None, data: Array) -> Scalar:
        if source is None and (not np.ndim(data) or (data[0] == data[-1] and np.all(data == data[0]))):
            return casadi.SX(float(np.asarray(data).flat[0]))
        for slot in self.slots:
            if slot.source is source and equal(slot.data, data):
                return slot.symbol
        self.slots.append(Slot(casadi.SX.sym(f"x{len(self.slots)}"), source, data))
        return self.slots[-1].symbol

    def finish(self, value: Scalar) -> Block:
        self.value, self.programs = value, {}
        used = {symbol.element_hash() for symbol in casadi.symvar(value)}
        self.slots = [slot for slot in self.slots if slot.symbol.element_hash() in used]
        return self


@dataclass(frozen=True, eq=False)
class Residual:
    """Some rows of an equation: the log of the ratio of its sides, or if `in_levels` their difference."""

    equation: Equation
    block: Block
    rank: float
    in_levels: bool
    # Terms that are all smaller than this count as zero.
    floor: float = 0.0


@dataclass(frozen=True, eq=False)
class Graph:
    """Each total comes after those that it reads. `explicit` unknowns have been substituted away."""

    unknowns: list[Unknown]
    totals: list[Total]
    residuals: list[Residual]
    explicit: dict[Unknown, Block] = field(default_factory=dict)
    observed: list[Residual] = field(default_factory=list)
