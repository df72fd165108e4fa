"""Resolves declarations, and the scopes and domains of statements. This is the last layer of the `Resolver`."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cache

from hfdsl.errors import ModelError, map_collecting_errors
from hfdsl.model.ir.existence import existence_conditions, nonempty_condition
from hfdsl.model.ir.nodes import (
    ONE,
    TRUE,
    Column,
    Expr,
    Index,
    IndexLetter,
    Leaf,
    Op,
    Ref,
    all_of,
    any_of,
    fresh_letter,
    same_element,
)
from hfdsl.model.ir.rewrite import all_leaves, letters_in, map_leaves, outer_leaves, substitute_indices
from hfdsl.model.ir.sets import ancestry
from hfdsl.model.ir.statements import ACTIVE_SUFFIX, Bounds, Domain, Equation, Origin, Quantity, Role
from hfdsl.support.deadline import check_time
from hfdsl.syntax import ast
from hfdsl.syntax.walk import identifiers_in
from .calls import CallResolver
from .namespace import Namespace
from .node_checks import trade_line
from .owners import find_owner_parameters, with_assigned_cells
from .scope import Scope, free_letters, implied_letters

_CONDITION_HINT = "Use parameters here. To switch on a solved value, write `a if condition else b`."


class Resolver(CallResolver):
    """Builds the templates of one model. Each declaration is resolved once, on first use, so any order will do.

    Attributes:
        set_mass: Returns the mass of an element of the named set, as a template in the set's first letter.
        owners: The parameters that some conduct reads after `by`.
    """

    def __init__(self, namespace: Namespace) -> None:
        super().__init__(namespace)
        self._cached_domain = cache(self._resolve_domain)
        self._definitions: dict[str, Quantity | ModelError] = {}
        self.set_mass = cache(self._resolve_set_mass)
        self.owners = find_owner_parameters(namespace)

    def domain_of(self, name: str) -> Domain:
        """Returns the cells in which the quantity `name` exists.

        For a `let` these are all combinations of its letters, since its conditions become part of its inlined formula.
        """
        return self._cached_domain(name)

    def definition_of(self, name: str) -> Quantity:
        """Returns the formula and the domain of a `let`, a `report` or the objective of a `maximize`."""
        # An error is stored too, or each use of a wrong definition would work through it again.
        if name not in self._definitions:
            check_time()
            try:
                self._definitions[name] = self._resolve_definition(name)
            except ModelError as error:
                self._definitions[name] = error
        definition = self._definitions[name]
        if isinstance(definition, ModelError):
            raise definition
        return definition

    def adopt_definition(self, definition: Quantity) -> None:
        """Takes over a result of `definition_of` from a model in which that definition means the same."""
        self._definitions[definition.name] = definition

    def mass_of(self, index: Index) -> Expr:
        """Returns how many identical firms the element `index` stands for. It is 1 in a set without masses."""
        return substitute_indices(self.set_mass(index.set), {self.namespace.sets[index.set].letter: index})

    def statement_scope(
        self, letters: Sequence[str], quantifier: ast.Quantifier, body: Sequence[ast.Node] = (), is_fixed: bool = True
    ) -> tuple[Scope, Domain]:
        """Returns the scope of a statement, and the rows for which it holds.

        Args:
            letters: The letters that the statement runs over besides those of its `for`. A letter that another one
                implies, as the firm `f` implies its sector `s`, is not run over separately.
            quantifier: The statement's closing `for` and `if`.
            body: The statement's expressions. They are not resolved, only searched for letters outside their sums.
            is_fixed: Whether the conditions after `if` must be known before solving.
        """
        sets = self.namespace.sets
        explicit = [binder.letter.name for binder in quantifier.binders]
        implicit = [name for name in letters if name not in explicit]
        implied_by_implicit = {implied for name in implicit for implied in implied_letters(name, sets)}
        implied_by_explicit = {implied for name in explicit for implied in implied_letters(name, sets)}
        # In `for f in s`, the `s` must be bound before `f`, so it does not count as implied by `f`.
        implied_by_explicit -= set(free_letters([binder.over for binder in quantifier.binders], sets))

        outer_letters = frozenset([*letters, *free_letters([*body, *quantifier.conditions], sets)])
        scope = Scope(explicit_letters=frozenset(explicit), outer_letters=outer_letters)
        for name in implicit:
            if name not in self.namespace.letters:
                hint = f"Add `{name}` to the letters of its set, as in `set sector[s, {name}]`."
                raise ModelError(f"`{name}` is not an index letter", body[0].span if body else None, hint)
            if name not in implied_by_implicit | implied_by_explicit:
                scope = scope.with_letter(name, self.namespace.letters[name], sets)
        conditions = []
        for binder in quantifier.binders:
            scope, _, in_parent = self.bind_letter(binder, scope, in_sum=False)
            conditions.append(in_parent)
        for test in quantifier.conditions:
            if is_fixed:
                conditions.append(self.resolve_fixed(test, scope, "the condition of a statement", _CONDITION_HINT))
            else:
                conditions.append(self.resolve(test, scope))
        return scope, Domain(scope.axes).with_conditions(*conditions)

    def scope_over(self, letters: Iterable[IndexLetter]) -> Scope:
        """Returns the scope of a statement that runs over these letters, and has no `for` and no `if`."""
        return self.statement_scope([letter.name for letter in letters], ast.Quantifier())[0]

    def declaration_scope(
        self, head: ast.Name, quantifier: ast.Quantifier, body: Sequence[ast.Node] = (), is_fixed: bool = True
    ) -> tuple[Scope, Domain]:
        """Returns the scope and the cells of a declaration, which runs over the letters of its `head`, such as `x[f]`.

        `quantifier` is the closing `for` and `if`, and `body` holds the declaration's expressions. `is_fixed` says
        whether the conditions must be known before solving. Raises `ModelError` if a `for` binds a letter that `head`
        lacks.
        """
        letters = self.namespace.head_letters(head)
        names = [letter.name for letter in letters]
        for binder in quantifier.binders:
            if binder.letter.name not in names:
                message = f"`{binder.letter.name}` is not an index of `{head.name}`"
                raise ModelError(message, binder.letter.span, "Add it to the indices, or sum over it.")
        scope, domain = self.statement_scope(names, quantifier, body, is_fixed)
        return replace(scope, axes=letters), Domain(letters, domain.conditions)

    def infer_scope(
        self, body: Sequence[ast.Node], quantifier: ast.Quantifier, inherited: Sequence[IndexLetter] = ()
    ) -> tuple[Scope, Domain]:
        """Returns the scope and the rows of a statement that does not declare its letters, such as an equation.

        The statement runs over the letters `inherited` from its block, over those of its `for`, and over every letter
        that stands outside a sum in its expressions, `body`, or in its closing `for` and `if`, `quantifier`.
        """
        nodes = [*body, *(binder.over for binder in quantifier.binders), *quantifier.conditions]
        letters = dict.fromkeys([*(letter.name for letter in inherited), *free_letters(nodes, self.namespace.sets)])
        return self.statement_scope(list(letters), quantifier, nodes)

    def resolve_equation(self, node: ast.Equation, label: str = "", inherited: Sequence[IndexLetter] = ()) -> Equation:
        """Returns the checked form of the equation `node`.

        `label` is what messages call the equation if it has no label of its own, and the default gives its line number.
        `inherited` holds letters of the enclosing block, over which the equation runs even if it does not use them.
        """
        scope, domain = self.infer_scope([node.left, node.right], node.quantifier, inherited)
        left, right = map_collecting_errors(lambda side: self.resolve(side, scope), (node.left, node.right))
        label = f"`{node.label.name}`" if node.label else label or f"the equation on line {node.span.line}"
        return Equation(left, right, domain, Origin(node.span, label, scope.mentions), node.relation)

    def resolve_bounds(self, interval: ast.Interval | None, scope: Scope) -> Bounds:
        """Resolves the bounds of a declaration. Without an interval, they are infinite."""
        if interval is None:
            return Bounds()
        lower, upper = (self.resolve_fixed(limit, scope, "a bound") for limit in (interval.lower, interval.upper))
        if lower.is_Number and upper.is_Number and lower >= upper:
            raise ModelError("this interval is empty", interval.span, "Write the lower bound first.")
        return Bounds(lower, upper, interval.closed)

    def _resolve_set_mass(self, name: str) -> Expr:
        """Resolves the expression after a set's `mass`, in the set's first letter. It is 1 if there is none."""
        node = self.namespace.declared[name]
        assert isinstance(node, ast.Set)
        if not isinstance(node.members, ast.CountedMembers) or node.members.mass is None:
            return ONE
        with self.guard_recursion(f"the mass of {name}", node.members.span):
            return self.resolve(node.members.mass, self.scope_over([self.namespace.sets[name].letter]))

    def _resolve_definition(self, name: str) -> Quantity:
        """Resolves the `let`, the `report` or the objective of a `maximize` that is called `name`.

        The closing `if` of a `let` or a `report` may read variables. That of an objective must be known before solving.
        """
        node = self.namespace.declared[name]
        assert isinstance(node, ast.Definition | ast.Maximize)
        with self.guard_recursion(name, node.head.span):
            if isinstance(node, ast.Maximize):
                scope, domain = self.declaration_scope(node.head, node.quantifier, [node.objective])
                domain = domain.with_conditions(self._any_choice_exists(node, domain))
                origin = Origin(node.head.span, f"`{name}`", scope.mentions)
                return Quantity(name, "let", domain, origin, self.resolve(node.objective, scope))
            scope, domain = self.declaration_scope(node.head, node.quantifier, [node.value], is_fixed=False)
            origin = Origin(node.head.span, f"`{name}`", scope.mentions)
            role: Role = "report" if node.is_report else "let"
            return Quantity(name, role, domain, origin, self.resolve(node.value, scope), description=node.description)

    def _resolve_domain(self, name: str) -> Domain:
        """Works out in which cells the quantity `name` exists.

        `name` may also be a market's `NAME.markup` or `NAME.markdown`, or `NAME.active`, the hidden parameter that says
        which rows have entered.
        """
        node = self.namespace.declared[name.split(".")[0]]
        if isinstance(node, ast.Market) and name.endswith(ACTIVE_SUFFIX):
            # These are the potential entrants: the quantity's cells without their last condition, that of being active.
            traded = self.domain_of(trade_line(node).quantity.name)
            return Domain(traded.letters, traded.conditions[:-1])
        if isinstance(node, ast.Market):
            return self.market_rows(node)
        if isinstance(node, ast.Definition | ast.Maximize):
            return Domain(self.declared_letters(name))
        assert isinstance(node, ast.Parameter | ast.Variable)
        if name in self.namespace.multipliers:
            return self._multiplier_domain(node.head, *self.namespace.multipliers[name])
        with self.guard_recursion(f"where {name} exists", node.head.span):
            _, domain = self.declaration_scope(node.head, node.quantifier)
            if isinstance(node, ast.Parameter) and node.keys:
                domain = Domain(domain.letters, tuple(_with_key_columns(x, node) for x in domain.conditions))
            market = self.namespace.market_of.get(name)
            if market is None:
                return with_assigned_cells(name, domain) if name in self.owners else domain
            trade = trade_line(market)
            if trade.quantity.name != name:
                return self.restrict_to_traders(market, domain)
            is_active = Ref(market.head.name + ACTIVE_SUFFIX, domain.letters)
            return domain.with_conditions(is_active) if trade.condition else domain

    def resolve_variable_head(self, head: ast.Name) -> Ref:
        """Resolves a variable that is named with index letters only, as after `over` or `sells`."""
        self.namespace.require(head, ast.Variable)
        scope = self.scope_over(self.namespace.head_letters(head))
        return Ref(head.name, self.resolve_indices(head, head.name, scope))

    def market_rows(self, market: ast.Market) -> Domain:
        """Returns the rows in which a market's quantity exists, in the letters of its `sells` or `buys` line."""
        head = trade_line(market).quantity
        quantity = self.resolve_variable_head(head)
        return Domain(self.namespace.head_letters(head), existence_conditions(quantity, self.domain_of))

    def restrict_to_traders(self, market: ast.Market, domain: Domain) -> Domain:
        """Returns the part of `domain` in which someone trades in `market`.

        `domain` is that of one of the market's variables or equations. A firm's price then exists only if that firm
        trades, and a sector's price index only if at least one of the sector's firms does.
        """
        rows, sets = self.market_rows(market), self.namespace.sets
        # Match the domain's letters to a trader's own indices, or else to their ancestors: `s` to the sector of `f`.
        trader_indices = [index for letter in rows.letters for index in ancestry(letter, sets)]
        matched: dict[Index, IndexLetter] = {letter: letter for letter in domain.letters if letter in rows.letters}
        for letter in domain.letters:
            candidates = [index for index in trader_indices if index.set == letter.set and index not in matched]
            if candidates and letter not in matched:
                matched[candidates[0]] = letter
        # The trader's other letters get fresh names, and run over everyone who might trade there.
        renamed = {letter: matched.get(letter) or fresh_letter(letter.set) for letter in rows.letters}
        unmatched = tuple(new for old, new in renamed.items() if old not in matched)
        is_here = [
            same_element(new_index, matched[old_index])
            for old, new in renamed.items()
            for old_index, new_index in zip(ancestry(old, sets), ancestry(new, sets), strict=True)
            if old_index in matched
        ]
        traders = Domain(unmatched).with_conditions(*is_here, substitute_indices(all_of(*rows.conditions), renamed))
        # A continuum is taken to have someone beyond any cutoff, so the conditions on its firms are dropped.
        continuous = {letter for letter in traders.letters if self.namespace.is_continuum(letter.set)}
        anyone_trades = nonempty_condition(
            tuple(letter for letter in traders.letters if letter not in continuous),
            tuple(condition for condition in traders.conditions if continuous.isdisjoint(letters_in(condition))),
        )
        return Domain(domain.letters).with_conditions(anyone_trades, *domain.conditions)

    def any_exists(self, refs: Iterable[Ref]) -> Expr:
        """Returns the condition that at least one of the referenced cells exists."""
        return any_of(*(all_of(*existence_conditions(ref, self.domain_of)) for ref in refs))

    def _any_choice_exists(self, problem: ast.Maximize, decision_makers: Domain) -> Expr:
        """Returns the condition that a decision maker of `problem` has at least one choice variable that exists.

        `decision_makers` are the rows of the `maximize`. The result is simply `TRUE` if some choice has other indices
        than these rows, as when a sector chooses for its firms.
        """
        choices = [self.resolve_variable_head(head) for head in problem.choices]
        if any(set(choice.indices) != set(decision_makers.letters) for choice in choices):
            return TRUE
        return self.any_exists(choices)

    def resolve_constraint(self, problem: ast.Maximize, node: ast.Equation) -> Equation:
        """Resolves `node`, a constraint of the `maximize` block `problem`.

        The constraint holds only in the rows whose decision maker exists. If it reads chosen variables directly,
        outside sums and other operations, at least one of them must exist in the row too. Raises `ModelError` if it
        reads no chosen variable at all.
        """
        decision_makers, market_of = self.definition_of(problem.head.name).domain, self.namespace.market_of
        equation = self.resolve_equation(node, f"the constraint on line {node.span.line}", decision_makers.letters)
        chosen = {head.name for head in problem.choices}
        for trade in [trade_line(market_of[name]) for name in chosen if name in market_of]:
            # To choose a quantity is to choose its price, and the reverse.
            if trade.quantity.name in chosen or trade.price.name in chosen:
                chosen |= {trade.quantity.name, trade.price.name}
        residual = equation.residual
        if not any(isinstance(leaf, Ref) and leaf.target in chosen for leaf in all_leaves(residual)):
            hint = "Add its variable after `over`, or move the equation out of the block."
            raise ModelError(f"this constraint holds nothing that `{problem.head.name}` chooses", node.span, hint)
        outer_choices = [leaf for leaf in outer_leaves(residual) if isinstance(leaf, Ref) and leaf.target in chosen]
        choice_exists = self.any_exists(outer_choices) if outer_choices else TRUE
        letters, conditions = equation.domain.letters, equation.domain.conditions
        maker_indices = self.namespace.locate_decision_maker(decision_makers.letters, letters, node.span)
        maker_exists = substitute_indices(all_of(*decision_makers.conditions), maker_indices)
        return replace(equation, domain=Domain(letters).with_conditions(maker_exists, *conditions, choice_exists))

    def _multiplier_domain(self, head: ast.Name, problem: ast.Maximize, constraint: ast.Equation) -> Domain:
        """Returns the cells of the named multiplier `head`, which are the rows of its `constraint` in `problem`.

        The letters are in the order in which `head` has them. Raises `ModelError` if they are not the constraint's.
        """
        domain, letters = self.resolve_constraint(problem, constraint).domain, self.namespace.head_letters(head)
        if set(letters) != set(domain.letters):
            indices = ", ".join(letter.name for letter in domain.letters)
            hint = f"Write `{head.name}[{indices}]`." if indices else f"Write `{head.name}`."
            raise ModelError("a multiplier has the indices of its constraint", head.span, hint)
        return Domain(letters, domain.conditions)


def _with_key_columns(condition: Expr, parameter: ast.Parameter) -> Expr:
    """Applies the key columns after the `by` of `parameter` to `condition`, a part of its closing `if`.

    They apply only to the tables that its value reads.
    """
    tables, keys = identifiers_in(parameter.value), tuple(key.value for key in parameter.keys)

    def apply(leaf: Leaf) -> Expr:
        if isinstance(leaf, Column) and leaf.table in tables and len(leaf.indices) == len(keys):
            return Column(leaf.table, leaf.column, leaf.indices, keys)
        return leaf.map_operands(lambda operand: map_leaves(operand, apply)) if isinstance(leaf, Op) else leaf

    return map_leaves(condition, apply)
