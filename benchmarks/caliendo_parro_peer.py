"""The economy of caliendo_parro.hfm in NumPy, by damped steps in wages around iterations on prices and on spending.

Every sum is a batch of matrix products, and each loop starts from where it last stopped.
"""

import numpy as np

# These are cautious, as in code that must work on any tables. Values tuned to this one economy would be quicker.
DAMPING, PASSES = 0.1, 8


def generate(countries, sectors):
    """Trade shares by sector, importer and exporter; input shares by country, user and input; labor shares; theta."""
    country, sector = np.arange(1.0, countries + 1), np.arange(1.0, sectors + 1)
    j, n, i = np.ix_(sector, country, country)
    appeal = np.exp(np.cos(0.7 * i * j + 1.9 * n + 2 * i * n)) * np.where(i == n, countries, 1)
    labor = 0.4 + 0.1 * np.cos(np.add.outer(country, 2 * sector))
    n, j, k = np.ix_(country, sector, sector)
    need = np.exp(np.cos(2.7 * j * k + 5 * n))
    uses = need * ((1 - labor) / need.sum(axis=2))[:, :, None]
    return appeal / appeal.sum(axis=2, keepdims=True), uses, labor, 6 + 3 * np.cos(3 * sector)


def times(matrices, vectors):
    return (matrices @ np.ascontiguousarray(vectors)[:, :, None])[:, :, 0]


def real_incomes(share, uses, labor, theta, tariff):
    """Each country's real income, given the tariffs by importer and exporter."""
    offers = share * (1 + tariff) ** -theta[:, None, None]
    net_offers = offers / (1 + tariff)
    by_exporter, by_input = net_offers.transpose(0, 2, 1), uses.transpose(0, 2, 1)
    log_wage, log_price = np.zeros(len(labor)), np.zeros(labor.shape)
    spending = np.full(labor.shape, 1 / labor.sum(axis=1).mean())
    for _ in range(2000):
        wage, labor_cost = np.exp(log_wage), labor * log_wage[:, None]
        for _ in range(PASSES):
            strength = np.exp(-theta * (labor_cost + times(uses, log_price))).T
            access = times(offers, strength)
            log_price = np.log(access.T) / -theta
        taxed = 1 - (times(net_offers, strength) / access).T
        for _ in range(PASSES):
            output = (strength * times(by_exporter, spending.T / access)).T
            income = wage + np.einsum("nj,nj->n", taxed, spending)
            spending = times(by_input, output) + income[:, None] / len(theta)
        excess = np.log(np.einsum("nj,nj->n", labor, output)) - log_wage
        if np.abs(excess).max() < 1e-11:
            return income * np.exp(-log_price.mean(axis=1))
        log_wage += DAMPING * (excess - excess[0])
    raise RuntimeError("the wages do not converge")


def gains(countries, sectors):
    """Each country's percent gain in real income, when the first and all the others tax each other's goods by 25%."""
    economy, is_first = generate(countries, sectors), np.arange(countries) == 0
    peace, war = (real_incomes(*economy, rate * (is_first != is_first[:, None])) for rate in (0, 0.25))
    return 100 * (war / peace - 1)
