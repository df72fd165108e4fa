"""Writes an economy as the text of a model."""

import re
from collections.abc import Iterator

import numpy as np

from .economy import STRATEGIC, Economy, Market, Relation


def text_of(economy: Economy) -> str:
    parameters = {name: _parameter(name, value) for name, value in economy.parameters.items()}
    lines = list(({"sets": "\n".join(_sets(economy))} | parameters | economy.declarations).values())
    inside = {x for market in economy.markets for x in (market.price, market.quantity, *market.other_variables)}
    lines += [_variable(economy, name) for name in economy.variables if name not in inside]
    lines += [f"var {name} > 0; {name} = {formula}" for name, formula in economy.given.items()]
    lines += [f"let {name} = {formula}" for name, formula in economy.lets.items()]
    for market in economy.markets:
        lines += _market(economy, market)
    lines += [economy.rule or _maximize(economy), *map(_relation, economy.equations), *economy.statements]
    lines += [f"report {x.name}_{margin_name(x)}[f] = {x.name}.{margin_name(x)}[f]" for x in economy.markets]
    text = "\n".join(lines) + "\n"
    for market in economy.markets:
        if market.style == "inline":
            name, formula = list(market.aggregates.items())[-1]
            text = text.replace(f"let {name} = {formula}\n", "")
            text = re.sub(rf"\b{re.escape(name)}(?!\w)", f"({formula})", text)
    return text


def margin_name(market: Market) -> str:
    return "markup" if market.sells else "markdown"


def conduct_text(economy: Economy, market: Market) -> str:
    by = " by owner[f]" if "owner" in economy.parameters else ""
    return f" if f <= {market.leading} else ".join(x + (by if x in STRATEGIC else "") for x in market.conducts)


def _sets(economy: Economy) -> Iterator[str]:
    mass = " mass mass[f]" if "mass" in economy.parameters else ""
    mass += " * entrants" if "entrants" in economy.given else ""
    if economy.sectors is None:
        yield f"set firm[f, g] count {economy.firms}{mass}"
    else:
        first = (economy.sectors == 1).sum()
        yield "set sector[s, r] = 1..2"
        yield f"param size[s] = {first} if s == 1 else {economy.firms - first}"
        yield f"set firm[f, g] in sector count size[s]{mass}"
    for name, continuum in economy.continua.items():
        yield f"set {name}[h] continuum mass {continuum.mass}"
        yield f"param {continuum.draw}[h] ~ {continuum.law.text}"


def _parameter(name: str, value: float | np.ndarray) -> str:
    if np.ndim(value) == 0:
        return f"param {name} = {value:g}"
    # The firms that have no value come last.
    known = value[~np.isnan(value)]
    cases = "".join(f"{x:g} if f == {row + 1} else " for row, x in enumerate(known[:-1])) + f"{known[-1]:g}"
    return f"param {name}[f] = " + (cases if len(known) == len(value) else f"({cases}) if f <= {len(known)}")


def _variable(economy: Economy, name: str) -> str:
    bounds = economy.variables[name]
    closed_below = "lower" in bounds.closed
    if bounds.upper is None:
        return f"var {name}[f]" + (f" {'>=' if closed_below else '>'} {bounds.lower}" if bounds.lower else "")
    ends = "[" if closed_below else "(", "]" if "upper" in bounds.closed else ")"
    return f"var {name}[f] in {ends[0]}{bounds.lower or '-inf'}, {bounds.upper}{ends[1]}"


def _relation(relation: Relation) -> str:
    return f"{relation.left} {relation.sign} {relation.right}" + (f" if {relation.where}" if relation.where else "")


def _market(economy: Economy, market: Market) -> Iterator[str]:
    body = [_variable(economy, name) for name in (market.price, market.quantity, *market.other_variables)]
    body.append(f"{'sells' if market.sells else 'buys'} {market.quantity}[f] at {market.price}[f]")
    body.append(f"conduct {conduct_text(economy, market)}")
    body.append(market.inputs if market.block else _relation(market.equation))
    if market.style == "var":
        body += [f"var {name} > 0; {name} = {formula}" for name, formula in market.aggregates.items()]
    elif not market.block:
        yield from (f"let {name} = {formula}" for name, formula in market.aggregates.items())
    yield f"market {market.name} " + (f'extends "blocks/{market.block}" {{' if market.block else "{")
    yield from (f"    {line}" for line in body)
    yield "}"


def _maximize(economy: Economy) -> str:
    objective = " + ".join(economy.terms).replace("+ -", "- ")
    head = f"joint[s] = sum({objective} for f in s)" if economy.sectors_decide else f"profit[f] = {objective}"
    choices = ", ".join(f"{name}[f]" for name in (economy.chosen, *economy.other_choices))
    who = "" if economy.passive is None else f" if f != {economy.passive + 1}"
    constraints = "".join(f"\n    {_relation(x)}" for x in economy.constraints)
    return f"maximize {head} over {choices}{who}" + (f" {{{constraints}\n}}" if constraints else "")
