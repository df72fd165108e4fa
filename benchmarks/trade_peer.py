"""The hand-derived solver of `trade_oligopoly`, with entry, that the trade benchmark is measured against.

Shares in a market do not depend on P and Y, which then follow in closed form. So each round solves only the markets
whose sellers changed, by Newton's method from their last prices.
"""

import numpy as np


class Economy:
    """A row is a producer in a market, and a market is a sector in a country. The wage is 1."""

    def __init__(self, sector, home, foreign, gamma, theta, tau, fd, fx, slots):
        self.gamma, self.theta, self.slots, self.markets = gamma, theta, slots, 2 * sector.max()
        self.market = (2 * (sector[:, None] - 1) + [0, 1, 0, 1]).ravel()
        self.cost = np.column_stack([1 / home, tau / home, tau / foreign, 1 / foreign]).ravel()
        self.fixed = np.tile([fd, fx, fx, fd], len(sector))
        # Each row's p^(1 - gamma) at a markup of 1.
        self.appeal = self.cost ** (1 - gamma)
        self.log_markup = np.full(len(self.cost), np.log(gamma / (gamma - 1)))
        self.mass = np.zeros(self.markets)

    def total(self, rows, values=None):
        return np.bincount(self.market[rows], values, self.markets)

    def compete(self, rows):
        """These rows' log markups and margins (profit over the market's spending), and each market's sum of p^(1 -
        gamma).
        """
        gamma, slope = self.gamma, 1 / self.theta - 1 / self.gamma
        market, appeal, log_markup = self.market[rows], self.appeal[rows], self.log_markup[rows]
        lowest, highest = np.log(gamma / (gamma - 1)), np.log(self.theta / (self.theta - 1))
        margin, mass, at = np.zeros(len(rows)), np.zeros(self.markets), np.arange(len(rows))
        found = log_markup.copy()
        for _ in range(200):
            inverse = np.exp(-log_markup)
            weight = appeal * np.exp((1 - gamma) * log_markup)
            total = np.bincount(market, weight, self.markets)
            share = weight / total[market]
            gap = inverse - (1 - 1 / gamma - slope * share)
            found[at], margin[at], mass = log_markup, share * (1 - inverse), np.where(total > 0, total, mass)
            unsettled = (np.bincount(market, np.abs(gap), self.markets) > 1e-11)[market]
            if not unsettled.any():
                return found, margin, mass
            at, market, appeal, log_markup, inverse, share, gap = (
                x[unsettled] for x in (at, market, appeal, log_markup, inverse, share, gap)
            )
            pull = slope * (gamma - 1) * share
            own, follows = gap / (inverse + pull), pull / (inverse + pull)
            index = np.bincount(market, share * own, self.markets) / (
                1 - np.bincount(market, share * follows, self.markets)
            )
            log_markup = np.clip(log_markup + np.clip(own + follows * index[market], -0.3, 0.3), lowest, highest)
        raise RuntimeError("the peer did not converge")

    def size(self, mass):
        """Ps^(1 - theta) of each market."""
        return (mass / self.slots) ** ((self.theta - 1) / (self.gamma - 1))

    def ranks(self, rows, scores):
        """Each row's place in its market, from 0 for the highest score."""
        order = np.lexsort((-scores, self.market[rows]))
        markets, ranks = self.market[rows][order], np.empty(len(rows), int)
        ranks[order] = np.arange(len(rows)) - np.searchsorted(markets, markets)
        return ranks


@np.errstate(divide="ignore", invalid="ignore")
def solve(sector, home, foreign, gamma, theta, tau, fd, fx, slots):
    """Output and who sells, by [producer, origin, destination], under the rule of docs/reference/entry.md."""
    e = Economy(sector, home, foreign, gamma, theta, tau, fd, fx, slots)
    selling, changed, margin = np.ones(len(e.cost), bool), np.ones(e.markets, bool), np.zeros(len(e.cost))
    variable_cost = np.zeros(e.markets)
    for _ in range(2000):
        rows = np.flatnonzero(selling & changed[e.market])
        e.log_markup[rows], margin[rows], mass = e.compete(rows)
        e.mass[changed], variable_cost[changed] = mass[changed], 1 - e.total(rows, margin[rows])[changed]
        size = e.size(e.mass)
        # A market's spending is `demand` times its size, and labor clears.
        demand = (e.markets * slots - e.fixed @ selling) / (size @ variable_cost)
        surplus = margin * (demand * size)[e.market] - e.fixed
        movers = np.flatnonzero(selling & (surplus < 0))
        if len(movers):
            movers = movers[e.ranks(movers, surplus[movers]) >= e.total(movers)[e.market[movers]] // 2]
        else:
            movers = entrants(e, selling, demand)
        if not len(movers):
            return demand / slots * size.mean() ** (theta / (theta - 1)), selling.reshape(-1, 2, 2)
        selling[movers] ^= True
        changed = e.total(movers) > 0
    raise RuntimeError("entry did not settle")


def entrants(e, selling, demand):
    """In each market, the most hopeful outsider that would profit once the market's prices have answered."""
    rows, gamma = np.flatnonzero(~selling), e.gamma
    # At the constant markup and today's prices an outsider earns more than it can after entering.
    per_appeal = demand * e.size(e.mass) / e.mass * (gamma / (gamma - 1)) ** (1 - gamma) / gamma
    hope = np.nan_to_num(per_appeal, nan=np.inf)[e.market[rows]] * e.appeal[rows] - e.fixed[rows]
    rows, hope = rows[hope > 0], hope[hope > 0]
    places, found, filled = e.ranks(rows, hope), np.zeros(len(selling), bool), np.zeros(e.markets, bool)
    for place in range(places.max(initial=-1) + 1):
        tried = rows[(places == place) & ~filled[e.market[rows]]]
        trial = np.concatenate([tried, np.flatnonzero(selling & (e.total(tried) > 0)[e.market])])
        _, margin, mass = e.compete(trial)
        gaining = tried[margin[: len(tried)] * demand * e.size(mass)[e.market[tried]] > e.fixed[tried]]
        found[gaining], filled[e.market[gaining]] = True, True
    return np.flatnonzero(found)
