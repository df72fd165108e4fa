"""Turns calls into templates: built-in functions, the model's own, and reductions over sets."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import replace

from hfdsl.errors import ModelError, counted, listing, suggest
from hfdsl.model.ir import arithmetic
from hfdsl.model.ir.ces import ONLY_FINITE, ces, listed_mean
from hfdsl.model.ir.existence import presence, presence_over
from hfdsl.model.ir.model import ancestry
from hfdsl.model.ir.nodes import (
    ONE,
    RESPONSES,
    Column,
    Expr,
    Index,
    IndexLetter,
    Key,
    Lookup,
    Op,
    Reduce,
    Ref,
    Text,
    absent,
    all_of,
    choice,
    conjuncts,
    fresh_letter,
    lookup,
    same,
)
from hfdsl.model.ir.reductions import OPTIONS, REDUCTIONS, Sample
from hfdsl.model.ir.rewrite import letters_in, names_in, outer_leaves, substitute
from hfdsl.model.operators.table import FUNCTIONS, call_function
from hfdsl.syntax import ast as t
from hfdsl.syntax.walk import words
from .draws import DISTRIBUTIONS, LAW_FUNCTIONS, Laws
from .expressions import Expressions
from .inference_calls import INFERENCES, inference
from .namespace import plain_name
from .scope import Scope

_FIELDS = {"weight": "weight", "by": "order"}
_TEXT_FUNCTIONS = ("column", "split", "joint")
_OTHER_SPELLINGS = {"ln": "log", "avg": "mean", "average": "mean", "sd": "std", "product": "prod"}
BUILT_IN = (
    *FUNCTIONS,
    *REDUCTIONS,
    *RESPONSES,
    *INFERENCES,
    "exists",
    "added",
    "clip",
    *LAW_FUNCTIONS,
    *_TEXT_FUNCTIONS,
)


class Calls(Expressions):
    @abstractmethod
    def mass(self, index: Index) -> Expr: ...

    def call(self, node: t.Call, scope: Scope) -> Expr:
        name = node.function.name
        if name in INFERENCES and name not in self.space.functions:
            return inference(node, scope, self)
        if name == "rank" and not node.quantifier.binders and name not in self.space.functions:
            node = self._over_own_set(node, scope)
        if node.quantifier.binders and name in REDUCTIONS:
            return self._reduction(node, scope)
        known = [*self.space.functions, *BUILT_IN]
        if name in DISTRIBUTIONS and name not in known:
            raise ModelError(f"`{name}` is a distribution, not a value", node.span, f"Write `param x ~ {name}(...)`.")
        if name not in known:
            hint = suggest(_OTHER_SPELLINGS.get(name, name), known, "Declare it with `function`.")
            if name in self.space.declared:
                hint = f"`{name}` is {self.space.kind(name)}. Indices go in `[]`, and a product is written with `*`."
            raise ModelError(f"there is no function `{name}`", node.function.span, hint)
        if node.quantifier.binders or node.quantifier.conditions:
            raise ModelError(f"`{name}` takes no `for`", node.span, f"These do: {listing(REDUCTIONS)}.")
        if name in RESPONSES and name not in self.space.functions:
            return self._after(node, scope) if name == "after" else self._derivative(node, scope)
        self._check_keywords(node, ())
        if name in _TEXT_FUNCTIONS and name not in self.space.functions:
            return self._text_function(node, scope)
        if name in LAW_FUNCTIONS and name not in self.space.functions:
            self._check_count(node, LAW_FUNCTIONS[name])
            return Laws(lambda part: self.value(part, scope)).applied(node)
        values = [self.value(argument, scope) for argument in node.arguments]
        if name in self.space.functions:
            return self._own_function(node, values, scope)
        if name in ("min", "max") and len(values) > 1:
            return arithmetic.extreme(name, values)
        if name == "ces":
            return self._listed_ces(node, values)
        if name in REDUCTIONS:
            hint = f"Write `{name}(x[f] for f in SET)`."
            raise ModelError(f"`{name}` needs a `for` that says what it runs over", node.span, hint)
        self._check_count(node, 3 if name == "clip" else 1)
        if name == "clip":
            return arithmetic.clipped(*values)
        if name == "added":
            return Op("added", Key(self._element(node.arguments[0], scope)))
        if name == "exists":
            # A variable that exists has a value, so asking about it needs no solution.
            solved = isinstance(values[0], Ref) and isinstance(self.space.declared.get(values[0].target), t.Variable)
            indices = [x for leaf in outer_leaves(values[0]) if isinstance(leaf, Ref) for x in leaf.indices]
            inside = [Op("member", x.value, Text(x.set)) for x in indices if isinstance(x, Lookup)]
            return all_of(*inside, *presence(values[0], self.domain_of), ONE if solved else Op("exists", values[0]))
        return call_function(name, values[0])

    def _listed_ces(self, node: t.Call, values: list[Expr]) -> Expr:
        if len(values) < 3 or len(values) % 2 == 0:
            hint = "Write `ces(rho, a, K, 1 - a, L)`, or over a set `ces(rho, weight[f], x[f] for f in SET)`."
            raise ModelError("`ces` takes `rho`, and then a weight and a value for each input", node.span, hint)
        self._check_ces(node, values[0], ())
        return ces(values[0], listed_mean(values[1::2], values[2::2], self._is_fixed))

    def _check_ces(self, node: t.Call, rho: Expr, bound: tuple[IndexLetter, ...]) -> None:
        if rho.is_infinite:
            raise ModelError(ONLY_FINITE[0], node.arguments[0].span, ONLY_FINITE[1])
        if not letters_in(rho).isdisjoint(bound):
            hint = "`rho` comes first: `ces(rho, weight[f], x[f] for f in SET)`."
            raise ModelError("the `rho` of `ces` cannot vary over its inputs", node.arguments[0].span, hint)
        if any(self.space.is_continuum(letter.set) for letter in bound):
            raise ModelError(
                "`ces` cannot run over a continuum", node.span, "Write it as `sum(x[f]^rho for ...)^(1 / rho)`."
            )

    def _is_fixed(self, value: Expr) -> bool:
        return all(isinstance(self.space.declared.get(name), t.Parameter) for name in names_in(value))

    def _text_function(self, node: t.Call, scope: Scope) -> Expr:
        name = node.function.name
        self._check_count(node, {"column": 2, "split": 1}.get(name, max(len(node.arguments), 2)))
        if name != "column":
            return Op(name, *(self.fixed(argument, scope, f"`{name}`") for argument in node.arguments))
        table = plain_name(node.arguments[0], "the name of a data table")
        self.space.expect(t.Name(node.arguments[0].span, (table,)), t.Data)
        title = self.fixed(node.arguments[1], scope, "the name of a column")
        # A letter that picks the column does not pick the row.
        axes = tuple(letter for letter in scope.axes if letter not in letters_in(title))
        if scope.filtered_table or (scope.key_columns and len(scope.key_columns) != len(axes)):
            hint = "Name one key column for each index that picks a row." if scope.key_columns else "Write its name."
            raise ModelError("`column` cannot find its rows here", node.span, hint)
        return Op("column", title, Column(table, "", axes, scope.key_columns))

    def _after(self, node: t.Call, scope: Scope) -> Expr:
        """`after(Y, tau = 1.1 * tau)`: the operands are the value, and then each name with what it is set to."""
        self._check_count(node, 1)
        if not node.keywords:
            raise ModelError("`after` needs a change", node.span, "Write `after(Y, tau = 1.1 * tau)`.")
        changes = []
        for keyword in node.keywords:
            self.space.expect(t.Name(keyword.span, (keyword.name,)), t.Parameter)
            changes += [Text(keyword.name), self.value(keyword.value, scope)]
            if letters_in(changes[-1]):
                raise ModelError("`after` sets a parameter to a single value", keyword.span, "Use a scenario for more.")
        return Op("after", self.value(node.arguments[0], scope), *changes)

    def _derivative(self, node: t.Call, scope: Scope) -> Expr:
        """The second operand is one cell of a parameter, or its name if all its cells move together."""
        self._check_count(node, 2)
        self._check_keywords(node, ())
        result, cause = node.arguments
        if not isinstance(cause, t.Name):
            raise ModelError("a parameter must stand here", cause.span)
        self.space.expect(cause, t.Parameter)
        return Op(
            node.function.name,
            self.value(result, scope),
            self.value(cause, scope) if cause.indices else Text(cause.name),
        )

    def _check_count(self, node: t.Call, count: int) -> None:
        if len(node.arguments) != count:
            message = f"`{node.function.name}` takes {counted(count, 'argument')}, but is given {len(node.arguments)}"
            raise ModelError(message, node.span)

    def _check_keywords(self, node: t.Call, allowed: tuple[str, ...]) -> None:
        for keyword in node.keywords:
            if keyword.name not in allowed:
                hint = suggest(keyword.name, allowed, "To compare two values, write `==`.")
                raise ModelError(f"`{node.function.name}` has no option `{keyword.name}`", keyword.span, hint)

    def _own_function(self, node: t.Call, values: list[Expr], scope: Scope) -> Expr:
        function = self.space.functions[node.function.name]
        self._check_count(node, len(function.arguments))
        meanings = {argument.name: value for argument, value in zip(function.arguments, values, strict=True)}
        with self.resolving(f"{function.head.name}()", node.span):
            return self.value(function.value, Scope(meanings, explicit=frozenset(meanings), mentions=scope.mentions))

    def bind(self, binder: t.Binder, scope: Scope, in_sum: bool) -> tuple[Scope, IndexLetter, Expr]:
        """The scope after `for g in ...`, the letter, and the condition that keeps it within a parent."""
        name, over, sets = binder.letter.name, binder.over, self.space.sets
        if name in self.space.declared:
            raise ModelError(f"`{name}` is {self.space.kind(name)}, not an index letter", binder.letter.span)
        declared = self.space.letters.get(name)
        within = None
        if over.name in sets and not over.indices:
            set_name = over.name
            if declared and declared.set != set_name:
                hint = f"Use {listing(sets[set_name].letters)}."
                raise ModelError(f"`{name}` is a letter of `{declared.set}`, not of `{set_name}`", binder.span, hint)
        else:
            value = self.fixed(over, scope, "what a `for` runs over")
            if declared is None:
                hint = "Add it to the letters of the set that it runs over: `set firm[f, g]`."
                raise ModelError(f"`{name}` is not an index letter", binder.letter.span, hint)
            set_name, parent = declared.set, sets[declared.set].parent
            within = value.indices[0] if isinstance(value, Key) else lookup(value, parent or "")
            if within.set not in [index.set for index in ancestry(declared, sets)[1:]]:
                message = f"`{over.span.text}` does not contain any `{set_name}`"
                raise ModelError(message, over.span, f"Write `for {name} in {set_name}`.")
        letter = fresh_letter(set_name) if in_sum else IndexLetter(name, set_name)
        inside = [same(index, within) for index in ancestry(letter, sets) if within and index.set == within.set]
        scope = replace(scope, explicit=scope.explicit | {name}).binding(name, letter, sets, in_sum, within)
        return scope, letter, all_of(*inside)

    def _reduction(self, node: t.Call, outer: Scope) -> Expr:
        name, scope = node.function.name, outer
        count, build = REDUCTIONS[name]
        self._check_count(node, count)
        self._check_keywords(node, OPTIONS.get(name, ("weight",)))
        bound: tuple[IndexLetter, ...] = ()
        conditions, mass = [], ONE
        for binder in node.quantifier.binders:
            scope, letter, inside = self.bind(binder, scope, in_sum=True)
            bound += (letter,)
            conditions.append(inside)
            # A firm counts as often as its sector does, unless the sum stays within one sector.
            for index in ancestry(letter, self.space.sets):
                if inside != ONE and Key(index) in inside.operands:
                    break
                mass *= self.mass(index)
        scope = replace(scope, axes=bound, key_columns=())
        for part in conjuncts(*(self.value(test, scope) for test in node.quantifier.conditions)):
            conditions += [*presence_over(bound, part, self.domain_of), part]
        values = [self.value(argument, scope) for argument in node.arguments]
        options = {_FIELDS[keyword.name]: self.value(keyword.value, scope) for keyword in node.keywords}
        self._check_letters_used(node, bound, values, outer)
        if name in ("quantile", "top_share") and not letters_in(values[1]).isdisjoint(bound):
            hint = f"Write `{name}(x[f] for f in SET, 0.1)`."
            raise ModelError(f"the fraction in `{name}` cannot vary over its elements", node.arguments[1].span, hint)
        conditions += [
            part for value in (*values, *options.values()) for part in presence_over(bound, value, self.domain_of)
        ]
        sample = Sample(bound, conjuncts(*conditions), mass, **options)
        if name == "ces":
            self._check_ces(node, values[0], bound)
            return build(sample, *values, self._is_fixed(values[1]))
        result = build(sample, *values)
        return self._own_rank(node, result, sample, outer) if name == "rank" else result

    def _check_letters_used(
        self, node: t.Call, bound: tuple[IndexLetter, ...], values: list[Expr], outer: Scope
    ) -> None:
        """`sum(p[f] for g in s)` adds up the statement's own firm, again and again."""
        quantifier, read = node.quantifier, frozenset().union(*map(letters_in, values))
        used = words((node.arguments, node.keywords, quantifier.conditions, tuple(x.over for x in quantifier.binders)))
        keys = [Key(letter) for letter in read]
        for binder, letter in zip(quantifier.binders, bound, strict=True):
            name = binder.letter.name
            own = [x for x in self.space.sets[letter.set].letters if x in used and outer.meanings.get(x) in keys]
            if own and name not in used and letter not in read:
                message = f"this runs over `{name}`, but what it reads is indexed by `{own[0]}`"
                hint = f"Write `{name}` in place of `{own[0]}`. To count the same value for each, multiply it by `sum(1 for ...)`."
                raise ModelError(message, node.span, hint)

    def _over_own_set(self, node: t.Call, scope: Scope) -> t.Call:
        """`rank(x[f])` is `rank(x[f] for f in firm)`."""
        self._check_count(node, 1)
        used = letters_in(self.value(node.arguments[0], scope))
        binders = tuple(
            t.Binder(node.span, t.Name(node.span, (name,)), t.Name(node.span, (letter.set,)))
            for letter in scope.axes
            for name, meaning in scope.meanings.items()
            if letter in used and meaning == Key(letter)
        )
        return replace(node, quantifier=t.Quantifier(binders))

    def _own_rank(self, node: t.Call, ranks: Reduce, sample: Sample, outer: Scope) -> Expr:
        """The rank of the statement's own element among those that the `for` runs over."""
        own: dict[IndexLetter, Index] = {}
        for binder, letter in zip(node.quantifier.binders, sample.bound, strict=True):
            meanings = [outer.meanings.get(binder.letter.name), *reversed(list(outer.meanings.values()))]
            fitting = [key.indices[0] for key in meanings if isinstance(key, Key) and key.indices[0].set == letter.set]
            if not fitting:
                hint = "Use it in a statement over the same set: `report place[f] = rank(x[g] for g in s)`."
                raise ModelError(f"nothing says which {letter.set} to give the rank of", node.span, hint)
            own[letter] = fitting[0]
        ranked = substitute(all_of(*sample.conditions), own)
        return choice(ranked, Reduce(ranks.rule, (*ranks.indices, *own.values())), absent("rank"))
