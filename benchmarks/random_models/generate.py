"""Composes the model that a seed stands for."""

from collections.abc import Collection
from functools import partial
from random import Random

from . import constraints, demand, objectives, other_markets, ownership, responses, scenarios, tables, writing
from .economy import Economy
from .extending import in_several_files
from .model import RandomModel
from .oracle import faults
from .planners import planner
from .selection import selection
from .text import text_of

# An ingredient sees those of the stages before its own.
STAGES = (
    ownership.MASSES,
    demand.TRADE,
    demand.CUTOFFS,
    ownership.CONDUCT,
    ownership.CHOICE,
    ownership.OWNERSHIP,
    ownership.PASSIVE,
    objectives.COSTS,
    objectives.OTHER_CHOICES,
    objectives.SPILLOVERS,
    objectives.TAXES,
    objectives.KINKS,
    other_markets.SECOND_MARKET,
    constraints.CONSTRAINTS,
    constraints.BOUNDS,
    ownership.ENTRY,
    writing.AGGREGATES,
    writing.OBJECTIVE,
    writing.START,
    scenarios.SCENARIOS,
    responses.RESPONSES,
    tables.SETS,
    tables.COLUMNS,
)


def random_model(seed: int, without: Collection[str] = ()) -> RandomModel:
    """Gives the same model for the same seed. `without` leaves optional ingredients out, to narrow a fault down."""
    random = Random(seed)
    families = {partial(_oligopoly, seed, without): 90, selection: 5, planner: 5}
    (family,) = random.choices(list(families), families.values())
    return family(random)


def _oligopoly(seed: int, without: Collection[str], random: Random) -> RandomModel:
    economy = Economy(firms=random.choice([2, 2, 3, 3, 3, 4, 4, 5, 6]))
    for stage in STAGES:
        stage.apply(economy, seed, without)
    oracles = {name: partial(faults, x) for name, x in {"baseline": economy, **economy.scenarios}.items()}
    model = RandomModel(text_of(economy), tuple(sorted(set(economy.ingredients))), oracles, economy.files)
    return in_several_files(model, seed, without)
