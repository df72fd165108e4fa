"""The covariance of what moves with the estimates of one block or several."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from hfdsl.data.arrays.cells import Need
from hfdsl.data.arrays.frame import as_codes
from hfdsl.errors import ModelError, listing
from hfdsl.estimate.common.covariance import outer_products
from hfdsl.estimate.common.estimates import Estimates
from hfdsl.estimate.common.groups import group_numbers, own_group
from hfdsl.model.ir.model import Domain, ancestry
from hfdsl.model.ir.nodes import IndexLetter
from hfdsl.model.ir.rewrite import letters_in
from hfdsl.support.array_types import Array

# Each block, with a row of slopes for each of its values.
Slopes = Sequence[tuple[Estimates, Array]]


class NotJoined(ModelError):
    """Nothing says how the errors of some blocks are correlated."""


def joint_covariance(by_block: Slopes, whole: bool = False) -> Array:
    """Only the diagonal, unless `whole`. Unless `whole`, what a block inherits must be in the earlier blocks' slopes.

    Blocks that share observations add up each observation's influence, which makes the result robust.
    """
    by_block = [(block, slopes) for block, slopes in by_block if slopes.any()] or by_block[:1]
    sampled = [(block, slopes) for block, slopes in by_block if block.estimation.has_sample]
    if len(by_block) == 1 and (sampled or whole):
        return _of_block(*by_block[0], whole)
    if whole and len(sampled) < len(by_block):
        raise _not_joined(by_block)
    if len(sampled) < 2:
        rest = [pair for pair in by_block if not pair[0].estimation.has_sample]
        return sum(_of_block(*pair, whole) for pair in sampled) + _forms(rest, "apart", whole)
    influences: list[Array] = [_influence(block, slopes) for block, slopes in sampled]
    units = _shared_units([block for block, _ in sampled])
    simulated = [set(getattr(block.estimation, "simulated", ())) for block, _ in by_block]
    if units is None or any(x is None for x in influences) or sum(map(len, simulated)) > len(set().union(*simulated)):
        raise _not_joined(by_block)
    totals = np.zeros((max(x.max() for x in units) + 1, sampled[0][1].shape[1]))
    for own, influence in zip(units, influences, strict=True):
        np.add.at(totals, own, influence)
    return (outer_products(totals) if whole else (totals**2).sum(axis=0)) + _forms(by_block, "apart", whole)


def _of_block(block: Estimates, slopes: Array, whole: bool) -> Array:
    """Its groups are independent, unless they share observations or clusters."""
    found = _forms([(block, slopes)], "covariance", whole)
    moving = np.array([slopes[fit.rows].any(axis=0) for fit in block.fits])
    spanning = np.full(slopes.shape[1], moving.any(axis=1).sum() > 1) if whole else moving.sum(axis=0) > 1
    if not spanning.any() or not (ways := _ways_across_groups(block)):
        return found
    if (influence := _influence(block, slopes[:, spanning])) is None:
        message = f"this depends on groups of {block.estimation.origin.label} that share observations or clusters"
        hint = "Add a line such as `bootstrap 200 by firm` to it."
        raise NotJoined(f"{message}, and nothing says how their errors go together", hint=hint)
    apart = _forms([(block, slopes[:, spanning])], "apart", whole)
    if whole:
        return outer_products(influence, ways) + apart
    found[spanning] = np.array([outer_products(x[:, None], ways)[0, 0] for x in influence.T]) + apart
    return found


def _ways_across_groups(block: Estimates) -> list[Array]:
    """Each observation's cluster for each way of clustering, or else its element; nothing if none lies in two groups."""
    own, economy = block.estimation, block.economy
    if len(block.fits) < 2 or not own.has_sample:
        return []
    evaluator = economy.evaluator(own.observations, Need.NONE)
    ways = [as_codes(evaluator.values(cluster))[0] for cluster in own.clusters]
    if not ways:
        ways = [np.zeros(evaluator.frame.size, int)]
        for positions in (evaluator.positions(x) for x in own.observations.letters if x not in own.groups.letters):
            ways = [as_codes(ways[0] * (positions.max() + 1) + positions)[0]]
    numbers = group_numbers(economy, own.groups, own.observations, own.group_indices)
    pairs = (np.unique((codes * len(block.fits) + numbers)[codes >= 0]) for codes in ways)
    # A row with no cluster was left out, and has no influence.
    return [x + 1 for x in ways] if any((np.diff(x // len(block.fits)) == 0).any() for x in pairs) else []


def _not_joined(by_block: Slopes) -> NotJoined:
    blocks = listing(block.estimation.name for block, _ in by_block)
    hint = "Add a line such as `bootstrap 200 by firm` to one of them."
    return NotJoined(
        f"this depends on the estimates {blocks}, and nothing says how their errors go together", hint=hint
    )


def _forms(by_block: Slopes, part: str, whole: bool) -> Array:
    total = 0.0
    for block, slopes in by_block:
        for fit in block.fits:
            used = np.flatnonzero(slopes[fit.rows].any(axis=1))
            own, matrix = slopes[fit.rows[used]], getattr(fit, part)
            product = 0 * own if matrix is None else matrix[np.ix_(used, used)] @ own
            total = total + (own.T @ product if whole else (own * product).sum(axis=0))
    return total


def _influence(block: Estimates, slopes: Array) -> Array | None:
    own = block.estimation
    numbers = group_numbers(block.economy, own.groups, own.observations, own.group_indices)
    found = np.zeros((len(numbers), slopes.shape[1]))
    for group, fit in enumerate(block.fits):
        if slopes[fit.rows].any():
            if fit.influence is None:
                return None
            found[slice(None) if len(fit.influence) == len(found) else numbers == group] += (
                fit.influence @ slopes[fit.rows]
            )
    return found


def _shared_units(blocks: Sequence[Estimates]) -> list[Array] | None:
    """Numbers each block's observations so that those which may be correlated have one number."""
    own, economy = [block.estimation for block in blocks], blocks[-1].economy
    clusters = {cluster for x in own for cluster in x.clusters}
    if len(clusters) > 1:
        return None
    if clusters:
        (cluster,) = clusters
        if not all(letters_in(cluster) <= set(x.observations.letters) for x in own):
            return None
        values = [economy.evaluator(x.observations).values(cluster) for x in own]
        codes = as_codes(np.concatenate(values))[0]
        return np.split(codes, np.cumsum([len(x) for x in values])[:-1]) if codes.min() >= 0 else None
    finest = [_finest(x.observations, block) for x, block in zip(own, blocks, strict=True)]
    for letters_of_one in finest:
        wanted = Domain(letters_of_one)
        indices = [own_group(economy, wanted, x) for x in finest]
        if all(x is not None for x in indices):
            return [
                group_numbers(economy, wanted, x.observations, at or ()) for x, at in zip(own, indices, strict=True)
            ]
    return None


def _finest(observations: Domain, block: Estimates) -> tuple[IndexLetter, ...]:
    """The letters that tell observations apart: a firm's, but not its sector's."""
    above = {x.set for letter in observations.letters for x in ancestry(letter, block.economy.model.sets)[1:]}
    shared = block.estimation.groups.letters if _ways_across_groups(block) else ()
    return tuple(letter for letter in observations.letters if letter.set not in above and letter not in shared)
