"""The whole of `factor_shares` at the paper's size, against scikit-learn's fit of its mixtures alone. The data is
generated.

Both take the same 50 starts in each industry with two nests, and stop at the same tolerance. Times are CPU seconds.
Run with a number of industries for a smaller sample.
"""

import sys
import time
import warnings
from pathlib import Path

import numpy as np
from measure import in_new_process, verdict

sys.path.append(str(Path(__file__).parents[1] / "scripts"))
from generate_nests import generate

FIRMS, INDUSTRIES, STARTS, SD_FLOOR = 229_000, 523, 50, 0.001


def with_hfdsl(firms):
    started = time.process_time()
    import hfdsl

    warnings.simplefilter("ignore")
    results = hfdsl.load("factor_shares", data={"firms": firms}).solve(seed=0, set={"starts": STARTS})
    seconds = time.process_time() - started
    first_pass = results.estimates.query("block == 'outliers'")
    return seconds, first_pass.groupby(first_pass.group.astype(int)).log_likelihood.first()


def with_scikit_learn(firms, industries, tolerance):
    from sklearn.mixture import GaussianMixture

    from hfdsl.data.statistics.normal_em import StandardizedSamples
    from hfdsl.estimate.mixture.normals import draw_em_starts

    seconds, best, ratios = 0.0, [], np.log(firms.revenue / firms.cost).groupby(firms.industry)
    for industry in industries:
        x = ratios.get_group(industry).to_numpy()
        drawn = draw_em_starts(
            StandardizedSamples(x, np.ones(len(x)), np.zeros(len(x), int), 1), 2, STARTS - 1, seed=0
        )[0]
        declared, scores, started = np.array([[0.5, 0.5], [0, 0], [1, 1]]), [], time.process_time()
        for weights, means, variances in (declared, *drawn):
            fit = GaussianMixture(
                2,
                covariance_type="spherical",
                tol=tolerance,
                reg_covar=SD_FLOOR**2,
                max_iter=10_000,
                init_params="random_from_data",
                weights_init=weights,
                means_init=(x.mean() + x.std() * means)[:, None],
                precisions_init=1 / (x.var() * variances),
            ).fit(x[:, None])
            scores.append(fit.lower_bound_ * len(x))
        seconds += time.process_time() - started
        best.append(max(scores))
    return seconds, np.array(best)


def main(industries=INDUSTRIES):
    from hfdsl.data.statistics.normal_em import EM_TOLERANCE

    firms = generate(FIRMS * industries // INDUSTRIES, industries)
    (seconds, ours), memory = in_new_process(with_hfdsl, firms)
    print(
        f"{len(firms):,} firms, {industries} industries, {len(ours)} with two nests; hfdsl: {seconds:.1f} s", flush=True
    )
    (peer_seconds, theirs), _ = in_new_process(with_scikit_learn, firms, ours.index, EM_TOLERANCE)
    print(f"scikit-learn at tolerance {EM_TOLERANCE:g}: {peer_seconds:.1f} s")
    return [
        verdict("time over scikit-learn's", seconds / peer_seconds, 1),
        verdict("peak memory in GB", memory, 2),
        verdict("industries where scikit-learn's likelihood is higher", np.sum(theirs > ours + 1e-6), 0),
    ]


if __name__ == "__main__":
    sys.exit(not all(main(*map(int, sys.argv[1:]))))
