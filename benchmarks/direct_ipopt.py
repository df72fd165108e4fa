"""The benchmark economy as an economist would hand it to CasADi: markups by hand, a scalar graph, and IPOPT."""

import casadi
import numpy as np


def decreasing_returns(log_a, sector, gamma, theta, alpha):
    """Output, with one unknown log price for each firm and one demand shifter, from the NumPy peer's start."""
    log_p, shifter = casadi.SX.sym("log_p", len(log_a)), casadi.SX.sym("shifter")
    gaps, labor, indices = [], [], []
    for members in (np.flatnonzero(sector == at).tolist() for at in range(sector.max() + 1)):
        weights = casadi.exp((1 - gamma) * log_p[members])
        mass = casadi.sum1(weights)
        index, share = casadi.log(mass) / (1 - gamma), weights / mass
        log_y = shifter - gamma * log_p[members] + (gamma - theta) * index
        log_l = (log_y - log_a[members]) / alpha
        inverse_markup = 1 - (1 - share) / gamma - share / theta
        gaps.append(log_p[members] + casadi.log(alpha * inverse_markup) + log_y - log_l)
        labor.append(casadi.sum1(casadi.exp(log_l)))
        indices.append(index)
    x, equations = casadi.vertcat(log_p, shifter), casadi.vertcat(*gaps, casadi.log(sum(labor)))
    # The exact Hessian is dense here, and takes minutes to build.
    options = {
        "print_time": False,
        "ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-10, "hessian_approximation": "limited-memory"},
    }
    solver = casadi.nlpsol("direct", "ipopt", {"x": x, "f": 0, "g": equations}, options)
    start = -log_a / (alpha + gamma * (1 - alpha))
    found = solver(x0=np.append(start - start.min(), 0), lbg=0, ubg=0)["x"]
    if not solver.stats()["success"]:
        raise RuntimeError("IPOPT did not converge")
    log_price = casadi.log(casadi.sum1(casadi.exp((1 - theta) * casadi.vertcat(*indices)))) / (1 - theta)
    return float(casadi.Function("output", [x], [casadi.exp(shifter - theta * log_price)])(found))
