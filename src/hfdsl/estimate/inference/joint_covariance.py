"""Finds the covariance of linear functions of the estimates of one block or several, whose errors may be correlated.

These functions are called *results*, and are given by their gradients in the estimates. An observation's *influence* is
its term in the first-order error of an estimate. The *nonsampling* part of a covariance comes from errors stated with
`within` and from simulation draws.
"""

from collections.abc import Sequence

import numpy as np

from hfdsl.data.arrays.frame import factorize
from hfdsl.data.arrays.values import Need
from hfdsl.errors import ModelError, quote_names
from hfdsl.estimate.common.covariance import sum_outer_products
from hfdsl.estimate.common.estimates import Estimates
from hfdsl.estimate.common.groups import find_group_indices, group_positions, observation_groups
from hfdsl.model.ir.estimation import Criterion
from hfdsl.model.ir.nodes import IndexLetter
from hfdsl.model.ir.rewrite import letters_in
from hfdsl.model.ir.sets import ancestry
from hfdsl.model.ir.statements import Domain
from hfdsl.support.array_types import FloatArray, IntArray

# Pairs each block with the derivatives of m results in its values, of shape (values, m).
BlockGradients = Sequence[tuple[Estimates, FloatArray]]


class UnknownCorrelation(ModelError):
    """Raised when nothing says how the errors of some blocks or groups are correlated."""


def joint_covariance(gradients: BlockGradients, full: bool = False) -> FloatArray:
    """Returns the variances of m results, of shape (m,), or with `full` their covariance, of shape (m, m).

    For blocks that share observations, the influences of each observation or cluster add up across the blocks, as in a
    stacked sandwich estimator.

    A minimum distance block has no sample, but inherits errors from the earlier blocks that it reads. Without `full`,
    those errors are counted through the earlier blocks' gradients, which must therefore be total derivatives.

    Raises UnknownCorrelation if the correlation between the blocks, or between their groups, cannot be worked out.
    """
    gradients = [(block, gradient) for block, gradient in gradients if gradient.any()] or gradients[:1]
    sampled = [(block, gradient) for block, gradient in gradients if block.estimation.has_sample]
    unsampled = [(block, gradient) for block, gradient in gradients if not block.estimation.has_sample]
    if len(gradients) == 1 and (sampled or full):
        return _covariance_within_block(*gradients[0], full)
    if full and unsampled:
        raise _unknown_correlation(gradients)
    if len(sampled) < 2:
        sampling = _covariance_within_block(*sampled[0], full) if sampled else 0
        return sampling + _sum_over_groups(unsampled, full, nonsampling=True)

    influences = [x for block, gradient in sampled if (x := _influence_on_results(block, gradient)) is not None]
    units = _common_sampling_units([block for block, _ in sampled])
    simulated = [set(x.estimation.simulated_sets) for x, _ in gradients if isinstance(x.estimation, Criterion)]
    share_draws = sum(map(len, simulated)) > len(set().union(*simulated))
    if units is None or len(influences) < len(sampled) or share_draws:
        raise _unknown_correlation(gradients)
    totals = np.zeros((max(codes.max() for codes in units) + 1, influences[0].shape[1]))
    for codes, influence in zip(units, influences, strict=True):
        np.add.at(totals, codes, influence)
    sampling = sum_outer_products(totals) if full else (totals**2).sum(axis=0)
    return sampling + _sum_over_groups(gradients, full, nonsampling=True)


def _covariance_within_block(block: Estimates, gradient: FloatArray, full: bool) -> FloatArray:
    """Returns the variances of results that depend on one block only, or with `full` their covariance matrix.

    `gradient` has the shape (block's values, results). The block's groups count as independent, unless they share
    observations or clusters. In that case the influences are needed, and UnknownCorrelation is raised without them.
    """
    covariance = _sum_over_groups([(block, gradient)], full)
    reads_group = np.array([gradient[fit.positions].any(axis=0) for fit in block.fits])
    spans_groups = reads_group.sum(axis=0) > 1
    if full:
        # Two results may be correlated even if each reads only one group.
        spans_groups[:] = reads_group.any(axis=1).sum() > 1
    if not spans_groups.any() or not (clusters := _clusters_across_groups(block)):
        return covariance
    if (influence := _influence_on_results(block, gradient[:, spans_groups])) is None:
        message = f"this depends on groups of {block.estimation.origin.label} that share observations or clusters"
        hint = "Add a line such as `bootstrap 200 by firm` to it."
        raise UnknownCorrelation(f"{message}, and nothing says how their errors go together", hint=hint)
    nonsampling = _sum_over_groups([(block, gradient[:, spans_groups])], full, nonsampling=True)
    if full:
        return sum_outer_products(influence, clusters) + nonsampling
    sampling = np.array([sum_outer_products(column[:, None], clusters)[0, 0] for column in influence.T])
    covariance[spans_groups] = sampling + nonsampling
    return covariance


def _clusters_across_groups(block: Estimates) -> list[IntArray]:
    """Returns the clusters that make the errors of the block's groups correlated, or [] if they are independent.

    If some cluster has observations in two groups, the result has an array for each way of clustering, with the cluster
    number of every observation. In a block without clusters, observations that differ only in their group form a
    cluster.
    """
    estimation, group_count = block.estimation, len(block.fits)
    if group_count < 2 or not estimation.has_sample:
        return []
    evaluator = block.economy.evaluator(estimation.observations, Need.NONE)
    clusterings = [factorize(evaluator.values(cluster))[0] for cluster in estimation.clusters]
    if not clusterings:
        codes: IntArray = np.zeros(evaluator.frame.size, int)
        for letter in (x for x in estimation.observations.letters if x not in estimation.groups.letters):
            positions = evaluator.positions(letter)
            codes = factorize(codes * (positions.max() + 1) + positions)[0]
        clusterings = [codes]
    groups = observation_groups(block.economy, estimation)
    for codes in clusterings:
        cluster_group_pairs = np.unique((codes * group_count + groups)[codes >= 0])
        if (np.diff(cluster_group_pairs // group_count) == 0).any():
            # A row with the code -1 was left out and has no influence, so it may as well be a cluster.
            return [clustering + 1 for clustering in clusterings]
    return []


def _unknown_correlation(gradients: BlockGradients) -> UnknownCorrelation:
    """Builds the exception that says that the correlation between the blocks in `gradients` is unknown."""
    names = quote_names(block.estimation.name for block, _ in gradients)
    message = f"this depends on the estimates {names}, and nothing says how their errors go together"
    return UnknownCorrelation(message, hint="Add a line such as `bootstrap 200 by firm` to one of them.")


def _sum_over_groups(gradients: BlockGradients, full: bool, nonsampling: bool = False) -> FloatArray:
    """Returns the sum of G'VG over all groups of the blocks, or only its diagonal unless `full`.

    G holds the group's rows of the gradient, and V is its covariance, or the `nonsampling` part of that.
    """
    total: FloatArray = np.zeros(())
    for block, gradient in gradients:
        for fit in block.fits:
            # Values that no result reads may have a covariance of NaN.
            used = np.flatnonzero(gradient[fit.positions].any(axis=1))
            rows = gradient[fit.positions[used]]
            covariance = fit.nonsampling_covariance if nonsampling else fit.covariance
            product = 0 * rows if covariance is None else covariance[np.ix_(used, used)] @ rows
            total = total + (rows.T @ product if full else (rows * product).sum(axis=0))
    return total


def _influence_on_results(block: Estimates, gradient: FloatArray) -> FloatArray | None:
    """Returns each observation's influence on each of m results, of shape (observations, m).

    `gradient` holds the results' derivatives in the block's values, of shape (values, m). Returns None if the results
    depend on a group that has recorded no influence.
    """
    groups = observation_groups(block.economy, block.estimation)
    influence = np.zeros((len(groups), gradient.shape[1]))
    for group, fit in enumerate(block.fits):
        if gradient[fit.positions].any():
            if fit.influence is None:
                return None
            observations = slice(None) if len(fit.influence) == len(influence) else groups == group
            influence[observations] += fit.influence @ gradient[fit.positions]
    return influence


def _common_sampling_units(blocks: Sequence[Estimates]) -> list[IntArray] | None:
    """Assigns the observations of all `blocks` to independent sampling units. Returns each block's unit numbers.

    Observations that may be correlated get the same number, even in different blocks. If any block is clustered, its
    cluster is the unit, and no block may name a different one. Otherwise the unit is an observation of the coarsest
    block: a firm, say, if one block observes firms and another their years. Returns None if no common unit exists.
    """
    samples, economy = [block.estimation.observations for block in blocks], blocks[-1].economy
    clusters = {cluster for block in blocks for cluster in block.estimation.clusters}
    if len(clusters) > 1:
        return None
    if clusters:
        (cluster,) = clusters
        if not all(letters_in(cluster) <= set(sample.letters) for sample in samples):
            return None
        values = [economy.evaluator(sample).values(cluster) for sample in samples]
        codes = factorize(np.concatenate(values))[0]
        return np.split(codes, np.cumsum([len(x) for x in values])[:-1]) if codes.min() >= 0 else None
    letters_by_block = [_sampling_unit_letters(block) for block in blocks]
    for unit in map(Domain, letters_by_block):
        indices = [find_group_indices(economy, unit, letters) for letters in letters_by_block]
        if None not in indices:
            return [group_positions(economy, unit, sample, x or ()) for sample, x in zip(samples, indices, strict=True)]
    return None


def _sampling_unit_letters(block: Estimates) -> tuple[IndexLetter, ...]:
    """Returns the index letters that identify an independent observation of the block.

    The letters of parent sets are left out: for firms within sectors, only the firm's letter is returned. The letters
    of the block's groups are left out too if the groups are correlated.
    """
    letters = block.estimation.observations.letters
    parent_sets = {index.set for letter in letters for index in ancestry(letter, block.economy.model.sets)[1:]}
    correlated = block.estimation.groups.letters if _clusters_across_groups(block) else ()
    return tuple(letter for letter in letters if letter.set not in parent_sets and letter not in correlated)
