"""Recognises a finite mixture, and among those a mixture of normals, however its density is written."""

from __future__ import annotations

from dataclasses import dataclass

import sympy

from hfdsl.model.ir.nodes import Expr, children
from .likelihood import SeparableLikelihood
from .log_density import LogDensity, logs_of_summands


@dataclass(frozen=True)
class NormalMixtureForm:
    """A mixture of normals, as templates.

    Attributes:
        variate: The data that are normal within each class, such as `x[f]`, or `log(x[f])` for lognormal classes.
        parameters: The classes' weights, up to a common factor, then their means and then their variances.
    """

    variate: Expr
    parameters: tuple[tuple[Expr, ...], ...]


def find_class_log_densities(density: LogDensity) -> list[Expr]:
    """Returns the log of each class's weighted density if the likelihood is a finite mixture, or else []."""
    terms = [term for term in sympy.Add.make_args(density.formula) if density.depends_on_unknowns(term)]
    if len(terms) != 1 or not isinstance(terms[0], sympy.log):
        return []
    logs = logs_of_summands(children(terms[0])[0])
    return logs if len(logs) > 1 else []


def match_normal_mixture(likelihood: SeparableLikelihood, class_log_densities: list[Expr]) -> NormalMixtureForm | None:
    """Returns the mixture's form if all classes are normal in one variate, and otherwise None.

    Each class must be `constant - (variate - mean)^2 / (2 * variance) + remainder`. The constant, mean and variance
    must not vary within a problem. The remainder, such as a Jacobian term, must be data that all classes share.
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
