"""Recognises a mixture of normals, fits it by the EM algorithm, and finds the freed values that give those classes.

A *class* is one normal component. A *problem* is an independent part of the likelihood, and a *point* holds the freed
values of all problems, of shape (problems, refs). An array of `classes` has the shape (problems, 3, classes). Its
middle axis holds the weights, means and variances, in the units of the problem's standardised sample.
"""

from dataclasses import dataclass

import numpy as np
import sympy

from hfdsl.data.statistics.normal_em import MEAN, VARIANCE, WEIGHT, StandardizedSamples, sum_of_squares_about
from hfdsl.errors import ModelError
from hfdsl.model.ir.nodes import Expr, children
from hfdsl.support.array_types import BoolArray, FloatArray, IntArray
from .batched_newton import maximize_batch
from .likelihood import FAR_BOUND, SeparableLikelihood

# The least share of its sample's variance that a class may have. EM takes a variance as a difference of sums of
# squares, which leaves a smaller one with next to no digits.
MIN_VARIANCE = 1e-12
# Relative differences below this are taken for rounding. It leaves room for seven digits lost in the user's formulas.
_ROUNDING_TOLERANCE = 1e-9


@dataclass(frozen=True)
class NormalMixtureForm:
    """A mixture of normals, described by symbolic expressions in the data and the freed values.

    Attributes:
        variate: The data that are normal within each class, such as `x[f]`, or `log(x[f])` for lognormal classes.
        parameters: Three tuples with an entry for each class: the weights (up to a common factor), means and variances.
    """

    variate: Expr
    parameters: tuple[tuple[Expr, ...], ...]


def match_normal_mixture(likelihood: SeparableLikelihood, class_log_densities: list[Expr]) -> NormalMixtureForm | None:
    """Returns the mixture's form if all classes are normal in one variate, and otherwise None.

    Each of the `class_log_densities` must have the form `constant - (variate - mean)^2 / (2 * variance) + remainder`.
    The constant, mean and variance must not vary within a problem. The remainder, such as a Jacobian term, must be data
    that all classes share.
    """
    varies, depends_on_unknowns = likelihood.varies_by_row, likelihood.density.depends_on_unknowns
    classes, remainders = [], set()
    variate: Expr | None = None
    for log_density in class_log_densities:
        varying_terms, constant_terms = sympy.sift(_terms_with_logs_expanded(log_density), varies, binary=True)
        squares = [
            (term, factor.base)
            for term in varying_terms
            for factor in sympy.Mul.make_args(term)
            if isinstance(factor, sympy.Pow) and factor.exp == 2 and varies(factor) and not varies(term / factor)
        ]
        if len(squares) != 1:
            return None
        quadratic, deviation = squares[0]
        # The deviation is `scale * (variate - mean)`.
        scaled_variate = sympy.Add(*filter(varies, sympy.Add.make_args(deviation)))
        variate = scaled_variate if variate is None else variate
        scale, remainder = sympy.cancel(scaled_variate / variate), sympy.Add(*varying_terms) - quadratic
        if not scale.is_Number or depends_on_unknowns(scaled_variate) or depends_on_unknowns(remainder):
            return None
        mean, variance = (scaled_variate - deviation) / scale, -(deviation**2) / (2 * quadratic * scale**2)
        classes.append((sympy.exp(sympy.Add(*constant_terms)) * sympy.sqrt(variance), mean, variance))
        remainders.add(remainder)
    if variate is None or len(remainders) != 1:
        return None
    return NormalMixtureForm(variate, tuple(zip(*classes, strict=True)))


def _terms_with_logs_expanded(expression: Expr) -> list[Expr]:
    """Returns the terms of a sum, with the log of a product split into the logs of its factors."""
    terms: list[Expr] = []
    for term in sympy.Add.make_args(expression):
        if isinstance(term, sympy.log):
            terms += [sympy.log(factor, evaluate=False) for factor in sympy.Mul.make_args(children(term)[0])]
        else:
            terms.append(term)
    return terms


def draw_em_starts(samples: StandardizedSamples, class_count: int, count: int, seed: int) -> FloatArray:
    """Returns `count` random starts for EM in each sample, of shape (samples, count, 3, classes).

    The means are at random quantiles, so that neither the order of the rows nor the other samples matter. No weight is
    close to 0, and the standard deviations are log-uniform between a fifth of the sample's and the whole of it.
    """
    draws = np.random.default_rng(seed).random((count, 3, class_count))
    starts = np.empty((len(samples.values), count, 3, class_count))
    starts[:, :, WEIGHT] = (draws[:, WEIGHT] + 0.1) / (draws[:, WEIGHT] + 0.1).sum(axis=1, keepdims=True)
    starts[:, :, MEAN] = [np.quantile(values, draws[:, MEAN]) for values in samples.values]
    starts[:, :, VARIANCE] = 0.04 ** draws[:, VARIANCE]
    return starts


class NormalMixture:
    """Translates between the freed values and the classes of a mixture of normals, and runs EM on the classes.

    The constructor raises `ModelError` if a freed weight changes the sum of the weights.

    Attributes:
        suits_em: Whether there are as many freed values as free weights, means and variances, so that the classes that
            EM finds can be translated back.
    """

    def __init__(self, likelihood: SeparableLikelihood, form: NormalMixtureForm) -> None:
        self._likelihood, self._class_count, density = likelihood, len(form.parameters[WEIGHT]), likelihood.density
        variate, problem_count = density.evaluator.numbers(form.variate), len(likelihood.first_rows)
        self._samples = StandardizedSamples(variate, likelihood.weights, likelihood.problems, problem_count)
        self._formulas = density.compile([x for row in form.parameters for x in row], 1, likelihood.first_rows)
        # These matrices are 1 where two classes share a mean or a variance, and so pool their sums.
        self._ties = [np.array([[x == y for x in row] for y in row], float) for row in form.parameters]
        self._declared, jacobian, total_weight_gradient = self._evaluate_classes(likelihood.start)
        # Which class parameter depends on which freed value, of shape (3, classes, refs).
        largest = np.abs(jacobian).max(axis=(1, 2), keepdims=True)
        depends = (np.abs(jacobian) > _ROUNDING_TOLERANCE * largest).any(axis=0)
        negligible = _ROUNDING_TOLERANCE * (1 / (np.abs(likelihood.start) + 1e-3))
        changes_total_weight = (np.abs(total_weight_gradient) > negligible).any(axis=0)
        if np.any(changes_total_weight & ~depends[MEAN:].any(axis=(0, 1))):
            hint = "Write the last weight as 1 less the others."
            raise ModelError("the weights of the classes do not add up to 1 whatever the freed values", hint=hint)
        free_weights = max(int(depends[WEIGHT].any(axis=1).sum()) - 1, 0)
        free_moments = sum(len(set(filter(density.depends_on_unknowns, row))) for row in form.parameters[MEAN:])
        self.suits_em = free_weights + free_moments == len(density.refs) and not changes_total_weight.any()
        # Each class's rank in the order in which the means, or else the variances, are freed.
        first_positions = np.where(depends[MEAN:], likelihood.positions[0], np.inf).min(axis=-1)
        self._freed_ranks = np.argsort(np.lexsort(first_positions[::-1]))
        self._lower, self._upper = self._find_class_bounds(depends, jacobian)

    def _evaluate_classes(self, point: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Returns the classes at a point, their Jacobian, and the gradient of the log of the weights' sum.

        The weights are scaled to add up to 1. The Jacobian has the shape (problems, 3, classes, refs).
        """
        outputs, (problem_count, ref_count) = self._formulas(point).T, point.shape
        classes = outputs[:, : 3 * self._class_count].reshape(problem_count, 3, -1)
        jacobian = outputs[:, 3 * self._class_count :].reshape(problem_count, 3, -1, ref_count)
        total_weight, scale = classes[:, WEIGHT].sum(axis=1), np.where(self._samples.scale > 0, self._samples.scale, 1)
        total_weight_gradient = jacobian[:, WEIGHT].sum(axis=1) / total_weight[:, None]
        classes[:, MEAN] -= self._samples.centre[:, None]
        units = np.column_stack([total_weight, scale, scale**2])[:, :, None]
        return classes / units, jacobian / units[..., None], total_weight_gradient

    def _find_class_bounds(self, depends: BoolArray, jacobian: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Converts the freed values' bounds to lower and upper bounds on the weights, means and variances.

        `depends` says which class parameter depends on which freed value, of shape (3, classes, refs). `jacobian` has
        the derivatives at the start. A parameter that depends on no freed value is fixed. A parameter that depends on
        one is bounded by its values at that freed value's bounds, and the derivative's sign tells which bound is which.
        Any other parameter is unbounded, except that no variance may be below `MIN_VARIANCE`.
        """
        likelihood, declared, dependency_counts = self._likelihood, self._declared, depends.sum(axis=-1)
        lower, upper = (np.where(dependency_counts == 0, declared, unbounded) for unbounded in (-np.inf, np.inf))
        for column in range(depends.shape[-1]):
            is_sole_input = depends[..., column] & (dependency_counts == 1)
            for direction, bound in ((-1, likelihood.lower), (1, likelihood.upper)):
                point = likelihood.start.copy()
                point[:, column] = np.clip(bound[:, column], -FAR_BOUND, FAR_BOUND)
                extreme, derivative = self._evaluate_classes(point)[0], direction * jacobian[..., column]
                lower = np.where(is_sole_input & (derivative < 0) & (extreme <= declared), extreme, lower)
                upper = np.where(is_sole_input & (derivative > 0) & (extreme >= declared), extreme, upper)
        lower[:, VARIANCE] = np.maximum(lower[:, VARIANCE], MIN_VARIANCE)
        return lower, upper

    def _maximization_step(
        self, classes: FloatArray, problems: IntArray, sums: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """Takes the M-step of EM from `classes`, keeping to the bounds and to any means or variances that are shared.

        Each row of the arguments is one run of EM, and `problems` says which problem the run belongs to. `sums` has
        each class's weighted sums of 1, x and x^2 from the E-step.

        Returns the next classes, and a penalty to add to the log-likelihood of the present `classes`. The penalty is
        -inf if they break a bound, so that they cannot look better than classes that do not. Otherwise it is 0.
        """
        lower, upper, counts, ties = self._lower[problems], self._upper[problems], sums[:, 0], self._ties
        precision = 1 / classes[:, VARIANCE]
        mean = (sums[:, 1] * precision) @ ties[MEAN] / ((counts * precision) @ ties[MEAN])
        mean = np.clip(mean, lower[:, MEAN], upper[:, MEAN])
        variance = sum_of_squares_about(mean, sums) @ ties[VARIANCE] / (counts @ ties[VARIANCE])
        updated = np.stack([_bounded_shares(counts, lower[:, WEIGHT], upper[:, WEIGHT]), mean, variance], axis=1)
        is_outside = classes < lower - _ROUNDING_TOLERANCE * np.abs(lower)
        is_outside |= classes > upper + _ROUNDING_TOLERANCE * np.abs(upper)
        return np.clip(updated, lower, upper), np.where(is_outside.any(axis=(1, 2)), -np.inf, 0)

    def run_em(self, count: int) -> tuple[FloatArray, FloatArray]:
        """Runs EM from the declared classes and from `count - 1` random ones.

        Returns the classes reached, of shape (problems, count, 3, classes), and their log-likelihoods less a constant.
        """
        drawn = draw_em_starts(self._samples, self._class_count, count, self._likelihood.economy.seed)
        starts = np.concatenate([self._declared[:, None], drawn[:, :-1]], axis=1)
        flat_starts, problems = starts.reshape(-1, 3, self._class_count), np.repeat(np.arange(len(starts)), count)
        ends, log_likelihoods = self._samples.run_em(flat_starts, problems, self._maximization_step)
        return ends.reshape(starts.shape), log_likelihoods.reshape(-1, count)

    def best_point(self, ends: FloatArray, log_likelihoods: FloatArray) -> FloatArray:
        """Returns the point of freed values that reproduces each problem's most likely classes.

        `ends` and `log_likelihoods` are the two results of `run_em`.
        """
        return self._solve_for_point(self._relabel_classes(ends[np.arange(len(ends)), log_likelihoods.argmax(axis=1)]))

    def em_log_likelihoods(self, point: FloatArray) -> FloatArray:
        """Returns each problem's log-likelihood at a point, less the same constant as in `run_em`."""
        return self._samples.expectation_step(self._evaluate_classes(point)[0], np.arange(len(point)))[0]

    def _relabel_classes(self, classes: FloatArray) -> FloatArray:
        """Undoes label switching, by reordering `classes` so that their means rank as the declared means do.

        If the declared means are all equal and the declared variances are not, the variances are ranked instead.
        Classes that are declared equal rank in the order in which their values are freed. A problem keeps its order if
        the new one would break a bound, or would separate means or variances that must be equal.
        """
        declared, problems = self._declared, np.arange(len(classes))
        is_by_variance = (np.ptp(declared[:, MEAN], axis=1) == 0) & (np.ptp(declared[:, VARIANCE], axis=1) > 0)
        sort_by, tie_breaks = np.where(is_by_variance, VARIANCE, MEAN), np.tile(self._freed_ranks, (len(classes), 1))
        declared_ranks = np.argsort(np.lexsort((tie_breaks, declared[problems, sort_by])))
        order = np.take_along_axis(np.argsort(classes[problems, sort_by], kind="stable"), declared_ranks, axis=1)
        relabelled = np.take_along_axis(classes, order[:, None], axis=2)
        clipped = np.clip(relabelled, self._lower, self._upper)
        is_allowed: BoolArray = np.all(np.isclose(clipped, relabelled, rtol=_ROUNDING_TOLERANCE, atol=0), axis=(1, 2))
        for row in (MEAN, VARIANCE):
            first_tied = self._ties[row].argmax(axis=1)
            is_allowed &= np.isclose(relabelled[:, row], relabelled[:, row, first_tied]).all(axis=1)
        return np.where(is_allowed[:, None, None], relabelled, classes)

    def _solve_for_point(self, target: FloatArray) -> FloatArray:
        """Returns the point of freed values whose classes are nearest to the `target` classes, by Gauss-Newton.

        Means are compared in standard deviations, and variances in logs.
        """
        likelihood, variance = self._likelihood, target[:, VARIANCE]

        def negative_distance(point: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
            """Returns minus half the squared distance to `target`, with its gradient and Gauss-Newton Hessian."""
            classes, jacobian, _ = self._evaluate_classes(point)
            units = np.stack([np.ones_like(variance), np.sqrt(variance), classes[:, VARIANCE]], axis=1)
            residuals, jacobian = (classes - target) / units, jacobian / units[..., None]
            residuals[:, VARIANCE] = np.log(classes[:, VARIANCE] / variance)
            value = np.where(np.isfinite(residuals).all(axis=(1, 2)), -(residuals**2).sum(axis=(1, 2)) / 2, -np.inf)
            gradient = -np.einsum("prk,prki->pi", residuals, jacobian)
            return value, gradient, -np.einsum("prki,prkj->pij", jacobian, jacobian)

        bounds = likelihood.lower, likelihood.upper
        return maximize_batch(negative_distance, likelihood.start, *bounds, np.ones(len(target))).point


def _bounded_shares(counts: FloatArray, lower: FloatArray, upper: FloatArray) -> FloatArray:
    """Returns the most likely class weights between `lower` and `upper`, given each class's expected count.

    All arrays have a row for each run of EM and a column for each class. The weights are the shares of `counts` times a
    common factor, clipped to the bounds. Bisection finds the factor that makes them add up to 1.
    """
    shares = counts / counts.sum(axis=1, keepdims=True)
    rows = np.flatnonzero(np.any((shares < lower) | (shares > upper), axis=1))
    if len(rows):
        unbounded, lower, upper, log_factor = shares[rows], lower[rows], upper[rows], np.zeros((len(rows), 1))
        # Steps from 2^7 down to 2^-48 cover logs up to 256 in size, to about the precision of a float.
        for exponent in range(7, -49, -1):
            excess = np.clip(unbounded * np.exp(log_factor), lower, upper).sum(axis=1, keepdims=True) - 1
            log_factor -= np.sign(excess) * 2.0**exponent
        shares[rows] = np.clip(unbounded * np.exp(log_factor), lower, upper)
    return shares
