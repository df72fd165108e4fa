"""Stores computed results with the names that they depend on, so that a changed copy recomputes only what it must."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, Self, TypeVar

from hfdsl.data.evaluation.base import MemoKey
from hfdsl.errors import CircularDefinitionError

_Result = TypeVar("_Result")
# A result that depends on this name is dropped at any change.
EVERYTHING = "#everything"
# A result that depends on this name stays valid in changed copies, but is not shared with any other memo.
UNSHARED = "#unshared"
# Below this many results, looking at each one is quicker than keeping an index of them.
_MIN_INDEXED_RESULTS = 1024
# Looking up one key takes about as long as scanning this many results, since keys are hashed in Python.
_LOOKUP_COST = 16


class _ReaderIndex:
    """Lists, for each name, the keys that depend on it in any of the memos that share the index. It only grows."""

    def __init__(self) -> None:
        self.keys: defaultdict[str, list[MemoKey]] = defaultdict(list)
        self.size = 0

    def add(self, key: MemoKey, names: Iterable[str]) -> None:
        """Lists the key under each of the names."""
        self.size += 1
        for name in names:
            self.keys[name].append(key)


class Memo:
    """Memoizes results, and tracks what each depends on as a spreadsheet does.

    Attributes:
        memoized: Each result, with the names that it depends on. Only this class changes it.
    """

    def __init__(self) -> None:
        self.memoized: dict[MemoKey, tuple[Any, frozenset[str]]] = {}
        # The keys of the computations that are under way, innermost last, and the names that the innermost has read.
        self._in_progress: dict[MemoKey, None] = {}
        self._reads: set[str] | None = None
        self._readers: _ReaderIndex | None = None
        # A name gets another stamp whenever it changes, so memos with the same stamp for it agree on its value.
        self._stamps: dict[str, object] = {}
        self._shared: dict[MemoKey, tuple[Any, tuple[str, ...], list[object]]] = {}

    def memoize(self, key: MemoKey, compute: Callable[[], _Result], reads: Iterable[str] = ()) -> _Result:
        """Returns the result that is stored under the key, after running `compute` and storing it if there is none.

        Dependencies are tracked as they arise. A result depends on the names in `reads`, and on all that the memoized
        results which `compute` asks for depend on. Since `table(name)` is memoized with `reads=[name]`, any result that
        evaluates a template depends on each quantity behind it, and `with_changes` drops it when one of them changes.
        So `compute` must get its inputs from this economy while it runs; all else that it uses belongs in the key.

        Raises:
            CircularDefinitionError: `compute` asks for its own result.
        """
        outer_reads = self._reads
        if (entry := self.memoized.get(key)) is None:
            depth = len(self._in_progress)
            self._in_progress[key] = None
            if len(self._in_progress) == depth:
                stack = list(self._in_progress)
                names = [str(step[1]) for step in stack[stack.index(key) :] if step[0] in ("set", "table", "value")]
                raise CircularDefinitionError.from_cycle(names)
            self._reads = own_reads = set(reads)
            try:
                entry = compute(), frozenset(own_reads)
            finally:
                self._reads = outer_reads
                self._in_progress.popitem()
            if self._readers is not None:
                self._readers.add(key, entry[1])
            self.memoized[key] = entry
        if outer_reads is not None:
            outer_reads.update(entry[1])
        return entry[0]

    def share(self, key: MemoKey, compute: Callable[[], _Result]) -> _Result:
        """Memoizes a result in a store that all changed copies have in common, so that it serves siblings too.

        The store keeps the last result for each key, which is used if nothing that it depends on differs here. It
        outlives this memo, so it is for structure and not for data.
        """
        entry = self._shared.get(key)
        if entry is None or list(map(self._stamps.get, entry[1])) != entry[2]:
            with self.untracked() as reads:
                result = compute()
            names = tuple(reads)
            entry = self._shared[key] = result, names, list(map(self._stamps.get, names))
        self._record_dependencies(entry[1])
        return entry[0]

    def unshare(self, key: MemoKey) -> None:
        """Discards the result that `share` has stored under the key, if any."""
        self._shared.pop(key, None)

    @contextmanager
    def untracked(self) -> Iterator[set[str]]:
        """Yields the set of names that the `with` block reads, which the result being memoized does not depend on."""
        outer_reads, self._reads = self._reads, set()
        try:
            yield self._reads
        finally:
            self._reads = outer_reads

    def keep_results_of(self, changed: Memo, names: Iterable[str], wanted: Callable[[MemoKey], bool]) -> None:
        """Takes over the `wanted` memoized results of `changed` that hold in this economy too.

        `changed` must have been made from this economy by giving values to the quantities in `names`, and no others.
        """
        stale = {*names, EVERYTHING}
        for key, entry in changed.memoized.items():
            if stale.isdisjoint(entry[1]) and wanted(key):
                count = len(self.memoized)
                self.memoized.setdefault(key, entry)
                if self._readers is not None and len(self.memoized) > count:
                    self._readers.add(key, entry[1])

    def forget_all_but(self, kinds: Collection[str]) -> None:
        """Drops every result whose key does not start with one of `kinds`, and shares none with earlier copies."""
        kept = {key: entry for key, entry in self.memoized.items() if key[0] in kinds}
        Memo.__init__(self)
        self.memoized = kept

    def _record_dependencies(self, names: Iterable[str]) -> None:
        """Records that the innermost computation under way, if there is one, depends on these names."""
        if self._reads is not None:
            self._reads.update(names)

    def _copy_without(self, changed_names: set[str]) -> Self:
        """Returns a shallow copy of the object, without the results that depend on any of the names."""
        stale = changed_names | {EVERYTHING}
        stale_keys = self._find_keys_that_read(stale)
        copy = object.__new__(type(self))
        vars(copy).update(vars(self))
        # Copying a dictionary whole hashes no key again.
        copy.memoized, copy._in_progress, copy._reads = self.memoized.copy(), {}, None
        copy._stamps = self._stamps | dict.fromkeys([*stale, UNSHARED], object())
        for key in stale_keys:
            copy.memoized.pop(key, None)
        return copy

    def _find_keys_that_read(self, names: set[str]) -> list[MemoKey]:
        """Returns the keys of the results that depend on any of the names. A key may be listed twice."""
        memoized = self.memoized
        if len(memoized) >= _MIN_INDEXED_RESULTS:
            # An index that is mostly about results which are gone would keep their keys alive.
            if self._readers is None or self._readers.size > 2 * len(memoized):
                self._readers = _ReaderIndex()
                for key, (_, dependencies) in memoized.items():
                    self._readers.add(key, dependencies)
            listed = [self._readers.keys.get(name, ()) for name in names]
            if _LOOKUP_COST * sum(map(len, listed)) < len(memoized):
                entries = ((key, memoized.get(key)) for keys in listed for key in keys)
                return [key for key, entry in entries if entry and not names.isdisjoint(entry[1])]
        else:
            self._readers = None
        return [key for key, entry in memoized.items() if not names.isdisjoint(entry[1])]
