"""Concentrates the controls and fixed effects out of a regression's residual.

*Data* controls, which read no freed value, are partialled out once, as in the Frisch-Waugh-Lovell theorem. *Varying*
controls depend on the freed values. They are projected out at each point, by variable projection (Golub and Pereyra
1973).
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hfdsl.data.arrays.frame import factorize
from hfdsl.support.array_types import FloatArray, IntArray
from .fixed_effects import FixedEffects
from .linear_algebra import ColumnSpace, zero_negligible_columns
from .polynomials import PolynomialBasis
from .sample import DesignTerm, RegressionSample, design_matrix


@dataclass(frozen=True)
class ConcentratedResiduals:
    """The weighted residuals at one point, after all controls and effects.

    Attributes:
        jacobian: The residuals' exact derivatives in the freed values, of shape (rows, unknowns).
        regressors: What is left of the residuals' derivatives, taken with the controls' coefficients held fixed, after
            the controls are projected out. Standard errors use these.
        control_basis: An orthonormal basis of the varying controls, of shape (rows, rank).
    """

    values: FloatArray
    jacobian: FloatArray
    regressors: FloatArray
    control_basis: FloatArray


class _ControlArgument(NamedTuple):
    """An argument of some varying controls: a plain control itself, or one argument of a polynomial.

    Attributes:
        columns: Where those controls stand among the varying ones.
        basis: The polynomial's monomials, of shape (rows, controls), or a column of ones for a plain control.
        differentiation: The matrix for which `basis @ differentiation` is the controls' derivatives in the argument.
        jacobian: The argument's derivatives in the freed values, of shape (rows, unknowns).
    """

    columns: slice
    basis: FloatArray
    differentiation: FloatArray
    jacobian: FloatArray


class ConcentratedRegression:
    """The residuals on the `rows` of one group, net of controls and effects, as a function of the group's values.

    `positions` are those of the group's values among all freed values.

    Attributes:
        root_weights: The square root of each row's weight. Every row that is returned comes multiplied by it.
        instruments: An orthonormal basis of the instruments after the effects and the controls that are data, or None
            for least squares.
    """

    def __init__(self, sample: RegressionSample, rows: IntArray, positions: IntArray) -> None:
        self.row_count, self.root_weights = len(rows), np.sqrt(sample.weight.data_values("a weight")[rows])
        self._effects = FixedEffects([factorize(codes[rows])[0] for codes in sample.effects], self.root_weights)
        # The part of a varying polynomial that is data, such as its constant, must not count as an instrument too.
        data_terms = [
            DesignTerm([column for column in term.columns if not column.depends_on_unknowns], term.degree)
            for term in sample.controls
        ]
        # This is empty while it is being computed, so that only the effects are partialled out of it.
        self._data_control_basis = np.zeros((len(rows), 0))
        self._data_control_basis = self._partialled_basis(data_terms, rows)
        self._varying_controls = [
            ([column.as_function(rows, positions) for column in term.columns], term.degree)
            for term in sample.controls
            if term.depends_on_unknowns
        ]
        self._raw_residuals = sample.residual.as_function(rows, positions)
        self._noise = self.root_weights * sample.noise.data_values("`noise`")[rows]
        # A linear residual is partialled only once: these are its values and Jacobian at the point 0.
        self._linear_form: tuple[FloatArray, FloatArray] | None = None
        if sample.residual.is_linear:
            self._linear_form = self.partialled_residuals(np.zeros(len(positions)))
        self.has_varying_controls = bool(self._varying_controls)
        self.is_linear = sample.residual.is_linear and not self._varying_controls
        for term in sample.instruments:
            for column in term.columns:
                column.data_values("an instrument")
        self.instruments = self._partialled_basis(sample.instruments, rows) if sample.instruments else None

    def _partial_out(self, matrix: FloatArray) -> FloatArray:
        """Multiplies `matrix` by the root weights, and removes what the effects and the data controls explain."""
        within, basis = self._effects.demean(self.root_weights[:, None] * matrix), self._data_control_basis
        return within - basis @ (basis.T @ within) if basis.size else within

    def _partial_out_cleanly(self, matrix: FloatArray) -> FloatArray:
        """Multiplies `matrix` by the root weights, and removes what the effects and the data controls explain.

        Unlike `_partial_out`, this leaves exact zeros rather than rounding errors in a column that is fully explained.
        """
        return zero_negligible_columns(self._partial_out(matrix), self.root_weights[:, None] * matrix)

    def _partialled_basis(self, terms: list[DesignTerm], rows: IntArray) -> FloatArray:
        """Returns an orthonormal basis of the weighted `terms` on `rows`, net of the effects and the data controls."""
        partialled = self._partial_out_cleanly(design_matrix(terms, rows))
        return partialled @ ColumnSpace.of(partialled).to_basis

    def partialled_residuals(self, point: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Returns the residuals and their Jacobian with only the effects and the controls that are data removed."""
        if self._linear_form is not None:
            intercept, jacobian = self._linear_form
            return intercept + jacobian @ point, jacobian
        values, jacobian = self._raw_residuals(point)
        return self._partial_out_cleanly(values[:, None])[:, 0], np.asfortranarray(self._partial_out_cleanly(jacobian))

    def evaluate(self, point: FloatArray) -> ConcentratedResiduals:
        """Returns the residuals at the point, plus the block's `noise`. They are NaN if a control is not finite."""
        values, jacobian = self.partialled_residuals(point)
        if not self._varying_controls:
            return ConcentratedResiduals(values + self._noise, jacobian, jacobian, np.zeros((self.row_count, 0)))
        raw_controls, arguments = self._evaluate_varying_controls(point)
        if not (np.isfinite(raw_controls).all() and np.isfinite(values).all()):
            return ConcentratedResiduals(values * np.nan, jacobian, jacobian, raw_controls)
        controls = self._partial_out_cleanly(raw_controls)
        to_basis = ColumnSpace.of(controls).to_basis
        basis = controls @ to_basis
        coordinates = basis.T @ values
        values, coefficients = values - basis @ coordinates, to_basis @ coordinates
        # With controls C, their coefficients b and residuals r, these are the two terms dC b and dC' r of the Jacobian.
        fit_change, normal_change = np.zeros(jacobian.shape, order="F"), np.zeros((len(coefficients), len(point)))
        for columns, monomials, differentiation, argument_jacobian in arguments:
            fit_change += (monomials @ (differentiation @ coefficients[columns]))[:, None] * argument_jacobian
            weighted_jacobian = (self.root_weights * values)[:, None] * argument_jacobian
            normal_change[columns] += differentiation.T @ (monomials.T @ weighted_jacobian)
        regressors = jacobian - self._partial_out(fit_change)
        regressors = zero_negligible_columns(regressors - basis @ (basis.T @ regressors), jacobian)
        exact_jacobian = regressors - basis @ (to_basis.T @ normal_change)
        return ConcentratedResiduals(values + self._noise, exact_jacobian, regressors, basis)

    def _evaluate_varying_controls(self, point: FloatArray) -> tuple[FloatArray, list[_ControlArgument]]:
        """Returns the unweighted matrix of the varying controls at the point, and the arguments they depend on."""
        blocks, arguments, width = [], [], 0
        for functions, degree in self._varying_controls:
            evaluated = [function(point) for function in functions]
            if degree is None:
                ones = np.ones((self.row_count, 1))
                for values, jacobian in evaluated:
                    blocks.append(values[:, None])
                    arguments.append(_ControlArgument(slice(width, width + 1), ones, np.eye(1), jacobian))
                    width += 1
            else:
                basis = PolynomialBasis([values for values, _ in evaluated], degree, self.row_count)
                columns = slice(width, width + basis.matrix.shape[1])
                blocks.append(basis.matrix)
                for number, (_, jacobian) in enumerate(evaluated):
                    differentiation = basis.differentiation_matrix(number)
                    arguments.append(_ControlArgument(columns, basis.matrix, differentiation, jacobian))
                width = columns.stop
        return blocks[0] if len(blocks) == 1 else np.hstack(blocks), arguments
