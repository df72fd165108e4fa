"""The numbered economies of the set."""

from contextlib import suppress

import numpy as np

from .continua import melitz, network, selection
from .corners import choke_price, minimum_wage, specialisation
from .demand import demand_block
from .draws import Draws, Unusable
from .oligopolies import fitted_oligopoly, given_oligopoly, oligopsony, trade
from .wedges import misallocation, open_economy

FAMILIES = (
    fitted_oligopoly, given_oligopoly, oligopsony, misallocation, demand_block,
    trade, melitz, selection, network, open_economy,
)  # fmt: skip


def strained_network(draws):
    return network(draws, strained=True)


CORNER_FAMILIES = (minimum_wage, choke_price, specialisation, strained_network)
# The economies from the first of these numbers on are of the corner families.
FIRST_CORNER, COUNT = 500, 900


def family_of(number):
    families = FAMILIES if number < FIRST_CORNER else CORNER_FAMILIES
    return families[number % len(families)]


def economy(number, seed=0, family=None):
    """The economy, and the corners that it has. Whether a draw is usable is decided without hfdsl."""
    random = np.random.default_rng([seed, number])
    while True:
        draws = Draws(random)
        with suppress(Unusable), np.errstate(all="ignore"):
            return (family or family_of(number))(draws), draws.corners
