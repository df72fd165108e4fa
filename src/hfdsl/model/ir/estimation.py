"""The checked forms of an `estimate` block: a `Regression` if it has a `regress` line, and else a `Criterion`."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import ClassVar

from .nodes import ONE, ZERO, Expr, Index, Ref, Text
from .statements import Calibration, Domain, Equation, Origin


@dataclass(frozen=True)
class Bootstrap:
    """A line `bootstrap 200 by firm`: the number of `draws`, and the set (`unit`) whose elements are resampled."""

    draws: Expr
    unit: str
    origin: Origin


@dataclass(frozen=True, eq=False)
class Estimation(Calibration):
    """The parts that every `estimate` block has. Like a calibration, it frees cells of parameters and fits them.

    Attributes:
        fits_all_groups_at_once: Whether the estimator is called once for all groups, and not once for each group.
        observations: The rows of the sample. Its letters include those of `groups`.
        terms: The values that each observation contributes, such as its log density, moments or residual.
        groups: The rows of the `for` in `estimate NAME for s in sector`. Each is a group that is estimated on its own.
        group_indices: For each letter of `groups`, the element that an observation belongs to.
        weight: The weight of an observation.
        error_kind: The kind of standard errors, "robust" or "information". It is empty unless the block names one.
        clusters: An observation's cluster, for each of up to two ways of clustering.
        starts: The number of starting points, or None for the estimator's default.
        calibrations: The names of the `calibrate` blocks that must hold at every trial value of the parameters.
    """

    fits_all_groups_at_once: ClassVar[bool] = False

    observations: Domain = Domain()
    terms: tuple[Expr, ...] = ()
    groups: Domain = Domain()
    group_indices: tuple[Index, ...] = ()
    weight: Expr = ONE
    error_kind: str = ""
    clusters: tuple[Expr, ...] = ()
    starts: Expr | None = None
    bootstrap: Bootstrap | None = None
    calibrations: tuple[str, ...] = ()

    @property
    def has_sample(self) -> bool:
        """Tells whether the block has observations. One that only has `match` lines has none."""
        return self.observations.letters != self.groups.letters


@dataclass(frozen=True, eq=False)
class Criterion(Estimation):
    """An extremum estimator: maximum likelihood, GMM or minimum distance.

    Attributes:
        terms: An observation's log density, or its moments. A moment may have index letters beyond those of
            `observations`. It then stands for one moment for each combination of their elements.
        matches: The targets of a minimum distance, with the relation `=`, and the constraints, with `==` or `>=`.
        tolerances: The standard error of each target that has one.
        steps: The number of GMM steps. Infinity iterates the weighting matrix until it converges.
        is_nested: Whether the model is solved at each trial (`method nested`), not imposed as constraints (MPEC).
        simulated_sets: The sets whose random draws add simulation error to the standard errors.
        tests: The equalities of each `test` line, by the test's name.
    """

    is_likelihood: bool = False
    steps: float = 2
    is_nested: bool = False
    simulated_sets: tuple[str, ...] = ()
    tests: Mapping[str, tuple[Equation, ...]] = field(default_factory=dict)

    @property
    def targets(self) -> list[Equation]:
        """Returns the `match` lines, whose distance is minimised."""
        return [equation for equation in self.matches if equation.relation == "="]

    @property
    def constraints(self) -> list[Equation]:
        """Returns the equalities and inequalities of the `subject_to` lines, each with its larger side on the left."""
        return [equation for equation in self.matches if equation.relation != "="]


@dataclass(frozen=True)
class ColumnTemplate:
    """A template for columns of a regression: `value` gives one column for each row of the domain `columns`.

    In `instruments x[v, f, t]`, the letters `f` and `t` run over the observations and `columns` has the letter `v`.
    """

    value: Expr
    columns: Domain = Domain()


@dataclass(frozen=True)
class RegressorTerm:
    """One item of a `controls`, `instruments` or `differences` line.

    Without a `degree` it stands for the columns of its `templates`. With one it is `polynomial(...)`: a constant and
    all products of those columns up to that degree.
    """

    templates: tuple[ColumnTemplate, ...]
    degree: Expr | None = None


@dataclass(frozen=True)
class LagInstruments:
    """The Arellano-Bond instruments `lags(x, first, last)`.

    There is one instrument for each period and each lag from `first` to `last`. If `collapsed` is not zero, there is
    one for each lag, over all periods.
    """

    template: ColumnTemplate
    first: Expr
    last: Expr
    collapsed: Expr


@dataclass(frozen=True, eq=False)
class Regression(Estimation):
    """A block with a `regress` line: least squares, instrumental variables or panel GMM.

    Attributes:
        terms: One expression, the residual: the equation's left side less its right side.
        observations: The candidate rows, before `filters` and missing values leave some out.
        outcome: The equation's left side.
        filters: Each condition that a row must meet, with its source text.
        controls: The regressors whose coefficients are concentrated out.
        fixed_effects: For each fixed effect, the value that gives a row's level.
        instruments: The instruments for the equation in levels.
        differences: The instruments for the equation in first differences.
        steps: The number of GMM steps, or None for the default.
        first_step: The name of the first step's weighting matrix in panel GMM.
        noise: What is added to the residual after the controls are fitted.
        residual_parameter: The parameter in which the residuals are stored, if any.
        inequalities: Expressions that are constrained to be zero or more.
        equalities: Expressions that are constrained to be zero.
        tests: The expressions that are zero under the null hypothesis of each `test` line, by the test's name.
    """

    fits_all_groups_at_once = True

    outcome: Expr = ZERO
    filters: tuple[tuple[Expr, str], ...] = ()
    controls: tuple[RegressorTerm, ...] = ()
    fixed_effects: tuple[Expr, ...] = ()
    instruments: tuple[RegressorTerm | LagInstruments, ...] = ()
    differences: tuple[RegressorTerm | LagInstruments, ...] = ()
    steps: Expr | None = None
    first_step: Expr = Text("joint")
    noise: Expr = ZERO
    residual_parameter: Ref | None = None
    inequalities: tuple[ColumnTemplate, ...] = ()
    equalities: tuple[ColumnTemplate, ...] = ()
    tests: Mapping[str, tuple[ColumnTemplate, ...]] = field(default_factory=dict)

    @property
    def is_dynamic(self) -> bool:
        """Tells whether the block asks for difference or system GMM, by a `differences` line or by `lags`."""
        return bool(self.differences) or any(isinstance(term, LagInstruments) for term in self.instruments)
