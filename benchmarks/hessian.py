"""Times the whole Hessian of log output in a CES network of 127 sectors, against the gradient alone.

Differences of gradients would take a further solve for each sector. The answers are checked against closed forms.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
from measure import check, in_new_process, timed, verdict

from hfdsl import load

SECTORS, THETA = 127, 0.5
ECONOMY = f"""
set sector[i, j] = 1..{SECTORS}
param A[i] = 1 in (0, inf)
param link[i, j] = exp(sin(i * j + i))
param share[i, j] = 0.5 * link[i, j] / sum(link[i, j] for j in sector)
var p[i], Y > 0
(A[i] * p[i])^(1 - {THETA}) = 0.5 + sum(share[i, j] * p[j]^(1 - {THETA}) for j in sector)
Y^({THETA} - 1) = mean(p[i]^(1 - {THETA}) for i in sector)
"""
REPORTS = {
    "gradient": "report v[i] = elasticity(Y, A[i])",
    "Hessian": "report v[i, j] = A[j] * derivative(elasticity(Y, A[i]), A[j])",
}


def closed_forms():
    """The Domar weights, and their responses to productivity."""
    i, j = np.ogrid[1 : SECTORS + 1, 1 : SECTORS + 1]
    link = np.exp(np.sin(i * j + i))
    leontief = np.linalg.inv(np.eye(SECTORS) - 0.5 * link / link.sum(axis=1, keepdims=True))
    domar = leontief.mean(axis=0)
    through = domar[:, None] * leontief
    return {"gradient": domar, "Hessian": (THETA - 1) * (through + through.T - np.diag(domar) - np.outer(domar, domar))}


def run(report):
    """Everything after the imports."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "network.hfm"
        path.write_text(ECONOMY + report, "utf-8")
        return timed(lambda: np.ravel(load(path).solve()["baseline"]["v"]))


def main():
    seconds, expected = dict.fromkeys(REPORTS, np.inf), closed_forms()
    for name in 3 * list(REPORTS):
        (taken, answer), _ = in_new_process(run, REPORTS[name])
        check(answer, expected[name].ravel())
        seconds[name] = min(seconds[name], taken)
    print(f"{SECTORS} sectors: " + ", ".join(f"{name} {taken:.3g} s" for name, taken in seconds.items()))
    sys.exit(not verdict("the Hessian over the gradient", seconds["Hessian"] / seconds["gradient"], 5))


if __name__ == "__main__":
    main()
