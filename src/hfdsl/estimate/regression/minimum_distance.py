"""A minimum distance that is linear in its freed values: generalised least squares on one earlier block's estimates.

All groups' matches are evaluated together, so a group costs a few small products and no program of its own.
"""

from __future__ import annotations

import numpy as np

from hfdsl.data.arrays.cells import Need
from hfdsl.data.economy.economy import Economy
from hfdsl.errors import ModelError
from hfdsl.estimate.common.covariance import chi_squared_p
from hfdsl.estimate.common.dependencies import inputs_of
from hfdsl.estimate.common.estimates import FAILED, NOT_IDENTIFIED, Estimates, Fit, earlier_blocks, with_freed
from hfdsl.estimate.common.groups import group_numbers, grouped_cells, own_group
from hfdsl.model.check.criteria import Criterion
from hfdsl.model.check.estimate_block import Estimation
from hfdsl.support.array_types import Array
from .design import Surface, Unknowns
from .linear_algebra import Span, whitener
from .sample import split_by


def linear_distance(economy: Economy, block: Estimation) -> Estimates | None:
    """None unless the block is of that kind. The general engine then runs it, and explains any fault."""
    if not isinstance(block, Criterion) or not (source := _source(economy, block)):
        return None
    freed, numbers = grouped_cells(economy, block)
    source_numbers = np.empty(len(source.values), int)
    for group, fit in enumerate(source.fits):
        source_numbers[fit.rows] = group
    if any(own.lower is not None or own.upper is not None for own in freed.values()) or not len(numbers):
        return None
    try:
        unknowns = Unknowns(economy, {**freed, **source.freed}, np.append(numbers, source_numbers), ())
        surfaces = _gaps(unknowns, block, set(freed))
        if surfaces is None:
            return None
        gaps, slopes = np.concatenate([x.values for x in surfaces]), np.vstack([x.slopes for x in surfaces])
    except ModelError:
        return None
    values, statuses, fits = np.full(len(numbers), np.nan), np.full(len(numbers), FAILED, object), []
    matches = split_by(np.concatenate([x.groups for x in surfaces]), len(source.fits))
    for earlier, places, rows in zip(source.fits, split_by(numbers, len(source.fits)), matches, strict=True):
        if not 0 < len(places) <= len(rows):
            return None
        own, inherited = np.split(slopes[rows, : len(places) + len(earlier.rows)], [len(places)], axis=1)
        read = inherited.any(axis=0)
        if np.isnan(source.errors[earlier.rows[read]]).any():
            cause = f"it reads a value that has no standard error in {source.estimation.origin.label}"
            fits.append(Fit.failed(places, len(rows), cause))
            continue
        spread = inherited[:, read] @ earlier.covariance[np.ix_(read, read)] @ inherited[:, read].T
        if not all(np.isfinite(x).all() for x in (spread, own, gaps[rows])) or len(weights := whitener(spread)) < len(
            rows
        ):
            return None
        step, loose, fit = _fitted(places, weights @ gaps[rows], weights @ own)
        values[places], statuses[places] = unknowns.starts[places] + step, np.where(loose, NOT_IDENTIFIED, "")
        fits.append(fit)
    if all(fit.failure for fit in fits):
        return None
    return Estimates(block, with_freed(economy, freed, values), freed, values, list(statuses), fits)


def _source(economy: Economy, block: Criterion) -> Estimates | None:
    """The one earlier block that gives the matches their errors, if it has the same groups and nothing else is involved."""
    extras = block.terms, block.limits, block.tolerances, block.tests, block.simulated, block.calibrations, block.starts
    read, model = inputs_of(economy.model, block), economy.model
    fitted = [x for x in model.calibrations if x is not block and read & {own.name for own in x.free}]
    sources = [x for x in earlier_blocks(economy) if read & x.freed.keys()]
    if any(extras) or len(fitted) != 1 or len(sources) != 1 or any(model.quantities[x].role == "var" for x in read):
        return None
    (source,) = sources
    is_apart = source.freed.keys().isdisjoint(x.name for x in block.free)
    return source if is_apart and source.estimation.groups == block.groups else None


def _gaps(unknowns: Unknowns, block: Criterion, own: set[str]) -> list[Surface] | None:
    """Each match's left side less its right, if its slopes in the block's own values are constants."""
    economy, found = unknowns.economy, []
    for match in block.targets:
        template, indices = (
            unknowns.prepared(match.left - match.right),
            own_group(economy, block.groups, match.domain.letters),
        )
        slopes = [slope for (ref, *_), slope in unknowns.gradient(template).items() if ref.target in own]
        if indices is None or any(map(unknowns.moves, (*slopes, *match.domain.conditions))):
            return None
        domain = match.domain.where(*(block.groups.at(x, indices) for x in block.groups.conditions))
        groups = group_numbers(economy, block.groups, domain, indices)
        found.append(Surface(unknowns, template, economy.evaluator(domain, Need.ALL), groups))
    return found


def _fitted(places: Array, gaps: Array, slopes: Array) -> tuple[Array, Array, Fit]:
    """From whitened gaps and slopes: the step to the optimum, the values that it leaves loose, and the fit."""
    span = Span.of(slopes)
    step = -span.inverse @ (gaps @ slopes)
    distance, spare = np.sum((gaps + slopes @ step) ** 2), len(gaps) - span.rank
    test = {"distance": distance, "distance_p": chi_squared_p(distance, spare)} if spare else {}
    return (
        step,
        span.loose,
        Fit(places, span.inverse, len(gaps), {"spare_moments": spare, **test}, apart=0 * span.inverse),
    )
