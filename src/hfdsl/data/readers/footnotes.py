"""Recognises the marks of footnotes and the flags that stand beside numbers, titles and keys, and removes them."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from functools import cached_property

from .numerals import looks_like_number

_SUPERSCRIPTS = "⁰¹²³⁴⁵⁶⁷⁸⁹"
_SYMBOL = (
    rf"\(\w{{1,2}}\)|\[(?:note )?\w{{1,3}}\]|\*{{1,3}}|[†‡§]|\d{{1,2}}/|\\\d{{1,2}}\\|[{_SUPERSCRIPTS}]{{1,2}}⁾?|[ᵃ-ᶻ]"
)
# A mark is defined where words follow it at the start of a row or of a clause, or where it is equated with words.
_DEFINITION = re.compile(
    rf"(?:^|[:;.,] )({_SYMBOL})[ ,:=\u2013-]*(?=([^\W\d][^;.=]*))|({_SYMBOL}) ?= ?([^;.,]*)", re.IGNORECASE
)
# `p = provisional` anywhere, and `p: provisional` or `p, provisional` at the start of a row.
_LETTER_DEFINITION = re.compile(r"(?:^|[:;.,] )([A-Za-z]) ?= ?[^\W\d]{3}|^([A-Za-z]) ?[:,)\u2013-] [^\W\d]{3}")
_NUMBERED_NOTE = re.compile(r"(?:[Nn]ote )?(\d{1,2})[.):,]? +[^\W\d]\S* \S")
# What a mark stands for is a number, though a small one, so it must not be read as missing.
_MEANS_ZERO = re.compile(r"\b(zero|nil|less than|negligible)\b", re.IGNORECASE)
# Eurostat's flags, such as `p` for provisional and `be` for a break in an estimated series.
_EUROSTAT_FLAGS = r" [bcdefimnprsuvz]{1,4}| ?@[CNP]"


class AmbiguousMark(Exception):
    """A cell such as `(8)`, which could be a negative number or the mark of a footnote. Its argument is the cell."""


def starts_footnote(text: str) -> bool:
    """Returns whether `text` starts with a mark and goes on to explain it, as "(8) Estimate not released" does."""
    return any(pattern.match(text) for pattern in (_DEFINITION, _LETTER_DEFINITION, _NUMBERED_NOTE))


@dataclass(frozen=True)
class Marks:
    """The marks that a table may have beside its numbers.

    Attributes:
        declared: Those of the option `flags`.
        defined: Those that the file's notes explain, as they are written there.
        implied: Other ways to write those, such as `(1)` and `¹` for a note that starts with "1.".
        for_zero: Those among the `defined` that stand for a small number.
        has_eurostat_flags: Whether Eurostat's letters may follow a number, and its `:` stands for a missing one.
    """

    declared: frozenset[str] = frozenset()
    defined: frozenset[str] = frozenset()
    implied: frozenset[str] = frozenset()
    for_zero: frozenset[str] = frozenset()
    has_eurostat_flags: bool = False

    @staticmethod
    def find(notes: Iterable[str], flags: Collection[str], has_eurostat_flags: bool) -> Marks:
        """Returns the `flags` of the option, and the marks that the `notes` define. The flag "" says that none do."""
        defined, implied, for_zero = set[str](), set[str](), set[str]()
        for note in () if "" in flags else notes:
            for match in _DEFINITION.finditer(note):
                defined.add(mark := match[1] or match[3])
                if _MEANS_ZERO.search(match[2] or match[4] or ""):
                    for_zero.add(mark)
            for match in _LETTER_DEFINITION.finditer(note):
                defined.add(letter := match[1] or match[2])
                implied.update((f"({letter})", f"[{letter}]"))
            if numbered := _NUMBERED_NOTE.match(note):
                implied.update(_spellings(numbered[1]))
        for mark in defined:
            if digits := re.sub(r"\D", "", unicodedata.normalize("NFKC", mark)):
                implied.update(_spellings(digits))
        declared = frozenset(flags) - {""}
        return Marks(
            declared, frozenset(defined), frozenset(implied - defined), frozenset(for_zero), has_eurostat_flags
        )

    def __bool__(self) -> bool:
        return bool(self.declared or self.defined or self.implied or self.has_eurostat_flags)

    @cached_property
    def _around_number(self) -> re.Pattern[str]:
        """Returns the pattern of the marks at the end of a number, or of the declared ones at its start."""
        known = [_after_blank(mark) for mark in _longest_first(self.defined | self.implied)]
        declared = [re.escape(mark) for mark in _longest_first(self.declared)]
        endings = [*(rf"\s*{mark}|\s*\({mark}\)|\s*\[{mark}\]" for mark in declared), *known]
        endings += [_EUROSTAT_FLAGS] * self.has_eurostat_flags
        starts = rf"^(?:{'|'.join(declared)})\s*(?=[-\d])|" if declared else ""
        return re.compile(rf"{starts}(?<=[\d)%.€])(?:,?(?:{'|'.join(endings)})){{1,4}}$")

    @cached_property
    def _after_name(self) -> re.Pattern[str] | None:
        """Returns the pattern of the marks at the end of a name, which are all but letters. It is None if none are."""
        marks = [x for x in self.declared | self.defined | self.implied if not (x.isascii() and x.isalnum())]
        endings = "|".join(map(_after_blank, _longest_first(marks)))
        # The square metre has no footnote.
        return re.compile(rf"(?<=\S)(?<!\bm)(?<!\bkm)(?:{endings}){{1,4}}$") if marks else None

    def strip_name(self, text: str) -> str:
        """Returns a title or a key without the marks at its end. A year loses its flags too."""
        if self and looks_like_number(bare := self._around_number.sub("", text)) and bare != text:
            return bare
        return self._after_name.sub("", text) if self._after_name else text

    def strip_cells(self, texts: Collection[str]) -> dict[str, str]:
        """Maps each of a column's distinct `texts` that has marks to the cell without them.

        In a column of numbers, a mark that stands alone becomes "". Raises `AmbiguousMark` if it could be a negative
        number instead.
        """
        if not self._may_occur_in("\n".join(texts)):
            return {}
        bare = {text: "" if self._stands_alone(text) else self._around_number.sub("", text) for text in texts if text}
        numbers, words = (
            sum(looks_like_number(text) == kind for text in bare.values() if text) for kind in (True, False)
        )
        # With no number beside them, letters such as `p` or `(a)` are what the column is about.
        are_categories = not numbers and any(
            text.strip("()").islower() or text.isalpha() for text in self.defined & {*texts}
        )
        if words > len(bare) - words or are_categories:
            names = {text: "" if self._is_colon(text) else self._strip_key(text) for text in bare}
            return {text: name for text, name in names.items() if name != text}
        bracketed = [text for text in texts if re.fullmatch(r"\([\d.,]+\)", text) and text not in self.declared]
        footnotes = [text for text in bracketed if text in self.defined or text in self.implied]
        if footnotes and not self.defined.issuperset(bracketed):
            raise AmbiguousMark(min(footnotes))
        return {text: cell for text, cell in bare.items() if cell != text and (not cell or looks_like_number(cell))}

    def _may_occur_in(self, text: str) -> bool:
        """Returns whether `text` may have a mark in it. This is quick, even for all the cells of a long column."""
        signs = (*self.declared, *self.defined, *self.implied, *(" :@" if self.has_eurostat_flags else ""))
        return any(sign in text for sign in signs)

    def _strip_key(self, text: str) -> str:
        return self._after_name.sub("", text) if self._after_name and not self._stands_alone(text) else text

    def _stands_alone(self, text: str) -> bool:
        """Returns whether `text` is nothing but a mark, in place of a number."""
        return text in self.declared or (text in self.defined and text not in self.for_zero) or self._is_colon(text)

    def _is_colon(self, text: str) -> bool:
        return (
            self.has_eurostat_flags and text[0] == ":" and bool(re.fullmatch(rf":(?:{_EUROSTAT_FLAGS}|[a-z])*", text))
        )


def _spellings(digits: str) -> tuple[str, ...]:
    """Returns the ways in which a table may refer to the footnote with this number."""
    raised = digits.translate(str.maketrans("0123456789", _SUPERSCRIPTS))
    return (
        f"({digits})",
        f"[{digits}]",
        f"[note {digits}]",
        f"{digits}/",
        f"\\{digits}\\",
        raised,
        f"{raised}⁾",
        f"({raised})",
    )


def _after_blank(mark: str) -> str:
    """Returns the pattern of a mark and the blanks before it. A letter or `1/` needs one, or it is part of a code."""
    return (r"\s{1,3}" if mark[0].isascii() and mark[0].isalnum() else r"\s{0,3}") + re.escape(mark)


def _longest_first(marks: Iterable[str]) -> list[str]:
    return sorted(marks, key=lambda mark: (-len(mark), mark))
