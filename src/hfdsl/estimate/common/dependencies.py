"""Which parameters an estimate reads."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

from hfdsl.model.check.estimate_block import Estimation
from hfdsl.model.ir.model import Equation, Model
from hfdsl.model.ir.rewrite import names_in
from .estimates import Estimates


def _read_by(equations: Iterable[Equation]) -> set[str]:
    return {name for x in equations for part in (x.left, x.right, *x.domain.conditions) for name in names_in(part)}


def inputs_of(model: Model, estimation: Estimation) -> set[str]:
    """Directly, or through formulas, equations and earlier calibrations. It may hold more than are needed."""
    waiting = {*estimation.origin.mentions, *_read_by(estimation.matches)}
    waiting |= {name for part in (*estimation.terms, estimation.weight) for name in names_in(part)}
    blocks = model.calibrations
    earlier = next((blocks[:at] for at, x in enumerate(blocks) if x.origin is estimation.origin), ())
    fitted = {x.name: block for block in earlier for x in block.free}
    found: set[str] = set()
    while waiting := (waiting & model.quantities.keys()) - found:
        quantity = model.quantities[waiting.pop()]
        found.add(quantity.name)
        if quantity.role == "var":
            waiting |= _read_by(x for x in model.equations if quantity.name in names_in(x.left - x.right))
        elif quantity.name in fitted:
            waiting |= set() if isinstance(block := fitted[quantity.name], Estimation) else _read_by(block.matches)
        elif quantity.value is not None and quantity.name not in {x.name for x in estimation.free}:
            waiting |= names_in(quantity.value)
    return found


def sources_of(block: Estimates, earlier: Sequence[Estimates]) -> list[Estimates]:
    """The earlier blocks whose results this one reads, directly or through others."""
    found, read = [], inputs_of(block.economy.model, block.estimation) - block.freed.keys()
    for other in reversed(earlier):
        if not read.isdisjoint([*other.freed, *other.kept]):
            found.append(other)
            read = (read | inputs_of(block.economy.model, other.estimation)) - other.freed.keys()
    return found[::-1]
