"""Finds the quantities, and the earlier estimates, that an estimate depends on."""

from collections.abc import Iterable, Sequence

from hfdsl.model.ir.estimation import Estimation
from hfdsl.model.ir.model import CheckedModel
from hfdsl.model.ir.rewrite import names_in
from hfdsl.model.ir.statements import Equation
from .estimates import Estimates


def _names_read_by(equations: Iterable[Equation]) -> set[str]:
    return {name for x in equations for expr in (x.left, x.right, *x.domain.conditions) for name in names_in(expr)}


def find_input_names(model: CheckedModel, estimation: Estimation) -> set[str]:
    """Returns the quantities that a block reads, directly or through formulas, equations and earlier calibrations.

    The search stops at parameters that an earlier `estimate` frees. It may find more names than really matter.
    """
    pending = {*estimation.origin.mentions, *_names_read_by(estimation.matches)}
    pending |= {name for expr in (*estimation.terms, estimation.weight) for name in names_in(expr)}
    blocks = model.calibrations
    earlier = next((blocks[:position] for position, x in enumerate(blocks) if x.origin is estimation.origin), ())
    fitted_by = {selection.name: block for block in earlier for selection in block.free}
    inputs: set[str] = set()
    while pending := (pending & model.quantities.keys()) - inputs:
        quantity = model.quantities[pending.pop()]
        inputs.add(quantity.name)
        if quantity.role == "var":
            pending |= _names_read_by(x for x in model.equations if quantity.name in names_in(x.left - x.right))
        elif block := fitted_by.get(quantity.name):
            if not isinstance(block, Estimation):
                pending |= _names_read_by(block.matches)
        elif quantity.value is not None and quantity.name not in {x.name for x in estimation.free}:
            pending |= names_in(quantity.value)
    return inputs


def find_source_blocks(block: Estimates, all_blocks: Sequence[Estimates]) -> list[Estimates]:
    """Returns the earlier blocks whose results `block` reads, directly or through other blocks.

    `all_blocks` holds the results of all `estimate` blocks in the order run, `block` among them. That order is kept.
    """
    model, sources = block.economy.model, []
    inputs = find_input_names(model, block.estimation) - block.freed.keys()
    for earlier in reversed(all_blocks[: all_blocks.index(block)]):
        if not inputs.isdisjoint([*earlier.freed, *earlier.by_products]):
            sources.append(earlier)
            inputs = (inputs | find_input_names(model, earlier.estimation)) - earlier.freed.keys()
    return sources[::-1]
