"""Reads the lines of an `estimate` block, and checks those that every kind of estimate has.

The other lines are checked by `regress_block` if there is a `regress` line, and otherwise by `criteria`.
"""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import TypeVar

from hfdsl.errors import ModelError, Span, quote_names, suggest
from hfdsl.model.ir.estimation import Bootstrap, Estimation
from hfdsl.model.ir.existence import summand_conditions
from hfdsl.model.ir.nodes import ONE, Expr, Index, Key
from hfdsl.model.ir.rewrite import letters_in
from hfdsl.model.ir.sets import ancestry
from hfdsl.model.ir.statements import Domain, Origin
from hfdsl.model.resolve.node_checks import at_most_one, nodes_of_kind
from hfdsl.model.resolve.resolver import Resolver
from hfdsl.model.resolve.scope import Scope
from hfdsl.syntax import ast
from .blocks import check_selection

_Estimation = TypeVar("_Estimation", bound=Estimation)
_COMMON_WORDS = ("weights", "errors", "starts", "bootstrap")
TEST_HINT = "Write `test NAME = a == b`, and join several equalities with `and`."


def malformed_line_error(line: ast.Clause, hint: str) -> ModelError:
    """Returns the error for a `line` whose form does not suit its first word. `hint` shows the right form."""
    return ModelError(f"`{line.word.name}` is not written so", line.span, hint)


class EstimateBlock:
    """An `estimate` block as it is written, with methods to find and to check its lines.

    Attributes:
        span: The place of the word `estimate`, for errors about the whole block.
        criteria: The `likelihood` and `moments` lines.
        matches: The `match` lines.
        free: The checked `free` lines.
        groups: The rows of the block's `for`, each of which is estimated on its own. Without one it has no letters.
        group_scope: The scope in which the letters of `groups`, and no others, are bound.
    """

    def __init__(self, node: ast.Estimate, resolver: Resolver) -> None:
        self.resolver, self._label = resolver, node.label.name if node.label else ""
        self.span = replace(node.span, end=node.span.start + len("estimate"))
        self.criteria = nodes_of_kind(node.items, ast.CriterionLine)
        self.matches = nodes_of_kind(node.items, ast.Equation)
        self._clauses = nodes_of_kind(node.items, ast.Clause)
        free_lines = nodes_of_kind(node.items, ast.Free)
        self.free = tuple(check_selection(line.target, line.quantifier, resolver) for line in free_lines)
        self.group_scope, self.groups = resolver.statement_scope([], node.groups)

    def lines(self, *words: str) -> list[ast.Clause]:
        """Returns the block's lines that start with one of `words`, ordered by `words` first and then as written."""
        return [line for word in words for line in self._clauses if line.word.name == word]

    def single_line(self, word: str) -> ast.Clause | None:
        """Returns the line that starts with the word, or None. Raises if there are several."""
        return at_most_one(self.lines(word), f"this is a second `{word}` line")

    def argument(self, word: str, example: str, max_by: int = 0) -> ast.Node | None:
        """Returns the single expression in the line that starts with `word`, or None if there is no such line.

        For the line `starts 20` that is `20`. The line may also have up to `max_by` expressions after `by`. Any other
        form raises `ModelError`, whose hint shows `word` followed by `example`.
        """
        if (line := self.single_line(word)) is None:
            return None
        if len(line.arguments) != 1 or line.value or not line.quantifier.is_empty or len(line.by) > max_by:
            raise malformed_line_error(line, f"Write `{word} {example}`.")
        return line.arguments[0]

    def setting(self, word: str, example: str, max_by: int = 0) -> Expr | None:
        """Returns the template of the value in a line such as `starts 20`, or None if no line starts with `word`.

        The value may read parameters, but no index letter. `example` is a right value, for the hint if the line is
        malformed. `max_by` is how many expressions may follow `by`.
        """
        node = self.argument(word, example, max_by)
        return None if node is None else self.resolver.resolve_fixed(node, Scope(), f"`{word}`")

    def hypotheses(self) -> dict[str, tuple[ast.Node, ast.Clause]]:
        """Returns, by each test's name, the `restrictions` of its line `test NAME = restrictions`, and that line."""
        tests: dict[str, tuple[ast.Node, ast.Clause]] = {}
        for line in self.lines("test"):
            name = line.arguments[0] if len(line.arguments) == 1 else None
            if not isinstance(name, ast.Name) or name.indices or len(name.path) > 1 or line.by or not line.value:
                raise malformed_line_error(line, TEST_HINT)
            if name.name in tests:
                raise ModelError(f"the test `{name.name}` is declared twice", name.span, "Rename one of them.")
            tests[name.name] = line.value, line
        return tests

    def check_line_words(self, allowed: Collection[str]) -> None:
        """Raises if a line starts with a word that is neither `allowed` nor common to all estimates."""
        known = ["free", *allowed, *_COMMON_WORDS]
        first_words = [(line.word.name, line.span) for line in self._clauses]
        first_words += [("match", line.span) for line in self.matches]
        first_words += [("likelihood" if line.is_likelihood else "moments", line.span) for line in self.criteria]
        for word, span in first_words:
            if word not in known:
                hint = suggest(word, known, f"Its lines start with {quote_names(known)}.")
                raise ModelError(f"`{word}` does not start a line of this `estimate`", span, hint)

    def check_observations(
        self, nodes: Sequence[ast.Node], quantifier: ast.Quantifier, span: Span, are_moments: bool = False
    ) -> tuple[Scope, Domain, tuple[Expr, ...]]:
        """Checks the line that says what the observations are: a `likelihood`, `moments` or `regress` line.

        Args:
            nodes: The line's expressions.
            quantifier: Its closing `for f in firm if ...`.
            span: Its place, for errors.
            are_moments: Whether the line is a `moments` line. If it has a `for`, a letter that neither this nor the
                groups bind then gives one moment for each of its elements, and not further observations.

        Returns:
            The line's scope, the observations, and the resolved expressions. A row for which an expression does not
            exist is no observation.
        """
        resolver, namespace, groups = self.resolver, self.resolver.namespace, self.groups
        scope, domain = resolver.infer_scope(nodes, quantifier, groups.letters)
        letters = domain.letters
        if are_moments and quantifier.binders:
            bound_names = [binder.letter.name for binder in quantifier.binders]
            letters = tuple(letter for letter in letters if letter.name in bound_names or letter in groups.letters)
        terms = tuple(resolver.resolve(node, scope) for node in nodes)
        terms_exist = [test for term in terms for test in summand_conditions(letters, term, resolver.domain_of)]
        in_a_group = [groups.instantiate(condition, self._group_indices(scope)) for condition in groups.conditions]
        observations = Domain(letters).with_conditions(*in_a_group, *domain.conditions, *terms_exist)
        reads_other_letters = any(not letters_in(condition) <= set(letters) for condition in observations.conditions)
        if set(letters) <= set(groups.letters) or reads_other_letters:
            hint = "End it with `for f in SET`, and conditions on `f`."
            raise ModelError("this must say what the observations are", span, hint)
        indices = [index for letter in letters for index in ancestry(letter, namespace.sets)]
        if any(resolver.mass_of(index) != ONE or namespace.is_continuum(index.set) for index in indices):
            raise ModelError("observations cannot have a mass", span, "To weight them, add a line `weights w[f]`.")
        return scope, observations, terms

    def _group_indices(self, scope: Scope) -> tuple[Index, ...]:
        """Returns, for each letter of `groups`, the index that says which group an observation is in.

        `scope` is that of the observations. If these are firms `f` and the groups are sectors, the index is the sector
        of `f`.
        """
        meanings = [scope.meanings.get(letter.name) for letter in self.groups.letters]
        indices = tuple(meaning.indices[0] for meaning in meanings if isinstance(meaning, Key))
        if len(indices) < len(meanings):
            raise ModelError("nothing says which group an observation is in", self.span)
        return indices

    def origin(self, span: Span, scope: Scope) -> Origin:
        """Returns an `Origin` that points the estimate's later errors to `span`, or to a name mentioned in `scope`."""
        return Origin(span, f"the estimate `{self._label}`" if self._label else "the estimate", scope.mentions)

    def with_common_lines(
        self, estimation: _Estimation, scope: Scope, observations: Domain, error_kinds: Sequence[str] = ("robust",)
    ) -> _Estimation:
        """Returns `estimation` with its name, observations and groups, and the lines that all estimates share.

        These lines are `weights`, `errors`, `starts` and `bootstrap`. `scope` is the scope of the `observations`, and
        `error_kinds` are the words that this kind of estimate allows after `errors`.
        """

        def resolve_per_observation(node: ast.Node, subject: str) -> Expr:
            # A column is joined on the observation's letters, and not on a moment's further ones.
            value = self.resolver.resolve_fixed(node, replace(scope, axes=observations.letters), subject)
            if not letters_in(value) <= set(observations.letters):
                raise ModelError(f"{subject} must have one value for each observation", node.span)
            return value

        weight = self.argument("weights", "w[f]")
        error_kind = self.argument("errors", "robust by firm_id[f]", max_by=2)
        clusters = self.lines("errors")[0].by if error_kind else ()
        allowed = ["robust"] if clusters else error_kinds
        if error_kind and error_kind.span.text not in allowed:
            hint = f"Write {quote_names(allowed)}."
            raise ModelError(f"`{error_kind.span.text}` is not a kind of error here", error_kind.span, hint)
        estimation = replace(
            estimation,
            name=self._label or "estimate",
            observations=observations,
            groups=self.groups,
            group_indices=self._group_indices(scope),
            weight=resolve_per_observation(weight, "a weight") if weight else ONE,
            error_kind=error_kind.span.text if error_kind else "",
            clusters=tuple(resolve_per_observation(node, "a cluster") for node in clusters),
            starts=self.setting("starts", "20"),
            bootstrap=self._check_bootstrap(observations),
        )
        self._check_freed_by_group(estimation)
        return estimation

    def _check_bootstrap(self, observations: Domain) -> Bootstrap | None:
        """Checks the line `bootstrap 200 by firm`. Returns None if the block has no such line.

        `by` names the set whose elements are resampled. It may be left out if the `observations` have only one letter
        besides those of the groups.
        """
        if (draws := self.setting("bootstrap", "200 by firm", max_by=1)) is None:
            return None
        (line,) = self.lines("bootstrap")
        sampled_sets = [letter.set for letter in observations.letters if letter not in self.groups.letters]
        if not line.by and len(sampled_sets) == 1:
            return Bootstrap(draws, sampled_sets[0], Origin(line.span))
        unit = line.by[0] if line.by else None
        if isinstance(unit, ast.Name) and not unit.indices and unit.name in self.resolver.namespace.sets:
            return Bootstrap(draws, unit.name, Origin(line.span))
        hint = "End it with `by SET`. For the clusters in a column, declare `set cluster[c] = TABLE.COLUMN`."
        raise ModelError("this must say what is drawn", (unit or line).span, hint)

    def _check_freed_by_group(self, estimation: Estimation) -> None:
        """Raises unless each freed parameter has separate cells for each group."""
        for freed in estimation.free:
            letters = self.resolver.domain_of(freed.name).letters
            sets = {index.set for letter in letters for index in ancestry(letter, self.resolver.namespace.sets)}
            for letter in self.groups.letters:
                if letter.set not in sets:
                    message = f"each {letter.set} is estimated alone, but `{freed.name}` has no index `{letter.name}`"
                    raise ModelError(message, freed.origin.span, "Add the index, or estimate all together.")
