"""Parses R's serialized objects with rdata, and gives access to their values and attributes.

rdata's own conversion to pandas drops labels, misreads 64-bit integers and expands a sequence of any length. So only
its parser is used, which is extended here to be quick on text and to heed the limits on size.
"""

import codecs
import io
import struct
from abc import abstractmethod
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
from rdata.parser import CharFlags, RObject, RObjectInfo, RObjectType
from rdata.parser._ascii import ParserASCII
from rdata.parser._parser import Parser
from rdata.parser._xdr import ParserXDR

from hfdsl.data.readers.saved_table import check_shape
from hfdsl.support.array_types import Array
from .stored_values import TextDecoder, decode_windows_1252

# An object starts with an integer whose low byte is its type. These bits follow, and then a string's encoding.
_HAS_ATTRIBUTES, _HAS_TAG, _ENCODING_SHIFT = 1 << 9, 1 << 10, 12
# Types that rdata 1.0 lacks. They come with the functions, plots and fitted models in a workspace.
_PACKAGE, _NAMESPACE, _BASE_NAMESPACE, _UNBOUND_VALUE = 248, 249, 250, 252
_STRING_HEADER = struct.Struct(">ii")
# R turns a number into text with this many significant digits.
_PRINTED_DIGITS = 15


class _TableParser(Parser):
    """Parses as rdata does, except that a character vector holds `str` or None, and a pairlist holds (tag, value)."""

    def __init__(self, data: bytes, path: Path, encoding: str | None) -> None:
        super().__init__(memoryview(data), expand_altrep=False, altrep_constructor_dict={})  # type: ignore[arg-type, misc]
        self._path, self._size, self._cell_count = path, len(data), 0
        self._unread: list[int] = []
        declared = self.parse_extra_info(self.parse_versions()).encoding or ""
        with suppress(LookupError, ValueError):
            declared = codecs.lookup(declared).name
            if not encoding and declared not in ("utf-8", "ascii"):
                encoding = declared
        self.decoder = TextDecoder(encoding, is_utf8_expected=declared == "utf-8")

    def parse_int(self) -> int:
        return self._unread.pop() if self._unread else self._read_int()

    def _read_int(self) -> int:
        return super().parse_int()

    def _read_count(self) -> int:
        """Reads how many parts follow. Raises an error if the file cannot hold so many, or they are over the limit."""
        count = self.parse_int()
        if not 0 <= count <= self._size:
            raise ValueError("an object has fewer parts than it claims")
        self._cell_count += count
        check_shape(self._cell_count, 1, self._path)
        return count

    def _read_strings(self, count: int) -> Iterator[tuple[int, bytes | None]]:
        """Yields the flags and the bytes of each of the next `count` strings, with None for `NA`."""
        for _ in range(count):
            flags, length = self.parse_int(), self.parse_int()
            yield flags, self.parse_string(length) if length >= 0 else None

    @abstractmethod
    def _skip_raw(self, count: int) -> None:
        """Skips a raw vector of `count` bytes."""

    def _decode(self, flags: int, raw: bytes | None) -> str | None:
        if flags & 0xFF != RObjectType.CHAR.value:
            raise ValueError("a character vector holds something other than text")
        if raw is None or raw.isascii():
            return raw if raw is None else raw.decode()
        if flags >> _ENCODING_SHIFT & CharFlags.LATIN1.value:
            return decode_windows_1252(raw)
        if flags >> _ENCODING_SHIFT & CharFlags.UTF8.value:
            with suppress(UnicodeError):
                return raw.decode()
        return self.decoder.decode(raw)

    def parse_R_object(
        self,
        reference_list: list[RObject] | None = None,
        bytecode_rep_list: list[RObject | None] | None = None,
        info_int: int | None = None,
    ) -> RObject:
        references = [] if reference_list is None else reference_list
        flags = self.parse_int()
        if flags & 0xFF in (_BASE_NAMESPACE, _UNBOUND_VALUE):
            return _new_object(RObjectType.NILVALUE, None)
        if flags & 0xFF in (_PACKAGE, _NAMESPACE):
            self.parse_int()  # This is always 0, and the strings that name the package follow.
            references.append(_new_object(RObjectType.ENV, list(self._read_strings(self._read_count()))))
            return references[-1]
        kind = RObjectType(flags & 0xFF)
        value: object
        if kind == RObjectType.LIST:
            return _new_object(kind, self._read_pairs(flags, references))
        if kind == RObjectType.STR:
            texts: dict[tuple[int, bytes | None], str | None] = {}
            strings = self._read_strings(self._read_count())
            value = [texts[x] if x in texts else texts.setdefault(x, self._decode(*x)) for x in strings]
        elif kind == RObjectType.CHAR:
            length = self.parse_int()
            value = self._decode(flags, self.parse_string(length) if length >= 0 else None)
        elif kind == RObjectType.WEAKREF:
            value = None
            references.append(_new_object(kind, None))
        elif kind == RObjectType.BCODE:
            self.parse_int()  # This is how many calls the code shares.
            self._skip_bytecode(references)
            value = None
        elif kind == RObjectType.RAW:
            self._skip_raw(self._read_count())
            value = None
        else:
            if kind in (RObjectType.VEC, RObjectType.EXPR):
                self._unread.append(self._read_count())
            self._unread.append(flags)
            return super().parse_R_object(references)
        return _new_object(kind, value, self.parse_R_object(references) if flags & _HAS_ATTRIBUTES else None)

    def _read_pairs(self, flags: int, references: list[RObject]) -> list[tuple[RObject | None, RObject]]:
        """Reads a pairlist in a loop. With a call for each pair, many objects in a file would exhaust the stack."""
        pairs = []
        while flags & 0xFF == RObjectType.LIST.value:
            if flags & _HAS_ATTRIBUTES:
                self.parse_R_object(references)
            tag = self.parse_R_object(references) if flags & _HAS_TAG else None
            pairs.append((tag, self.parse_R_object(references)))
            flags = self.parse_int()
        self._unread.append(flags)
        if (last := self.parse_R_object(references)).info.type != RObjectType.NILVALUE:
            pairs.append((None, last))
        return pairs

    def _skip_bytecode(self, references: list[RObject]) -> None:
        """Skips a compiled function's instructions and constants. rdata loses its place if one is a function too."""
        self.parse_R_object(references)
        pending = self._read_count()
        while pending:
            pending -= 1
            kind = RObjectType(self.parse_int())
            if kind == RObjectType.BCREPDEF:
                self.parse_int()  # This is the number by which a shared call is referred to.
                kind = RObjectType(self.parse_int())
            if kind == RObjectType.BCODE:
                self._skip_bytecode(references)
            elif kind == RObjectType.BCREPREF:
                self.parse_int()
            else:
                # A cell of a call starts with its attributes, if any, and its tag. Its head and its tail follow.
                is_call = kind in (RObjectType.LANG, RObjectType.LIST, RObjectType.ATTRLANG, RObjectType.ATTRLIST)
                if kind in (RObjectType.ATTRLANG, RObjectType.ATTRLIST):
                    self.parse_R_object(references)
                self.parse_R_object(references)
                pending += 2 * is_call


class _BinaryParser(_TableParser, ParserXDR):
    file: io.BytesIO

    def _read_int(self) -> int:
        if len(raw := self.file.read(4)) < 4:
            raise EOFError
        return int.from_bytes(raw, "big", signed=True)

    def _read_strings(self, count: int) -> Iterator[tuple[int, bytes | None]]:
        read, unpack = self.file.read, _STRING_HEADER.unpack
        for _ in range(count):
            flags, length = unpack(read(_STRING_HEADER.size))
            yield flags, read(length) if length >= 0 else None

    def _skip_raw(self, count: int) -> None:
        self.file.read(count)


class _TextParser(_TableParser, ParserASCII):
    def _skip_raw(self, count: int) -> None:
        for _ in range(count):
            self.file.readline()


def _new_object(kind: RObjectType, value: object, attributes: RObject | None = None) -> RObject:
    info = RObjectInfo(type=kind, object=False, attributes=attributes is not None, tag=False, gp=0, reference=0)
    return RObject(info=info, value=value, attributes=attributes)


@dataclass(frozen=True, eq=False)
class RValue:
    """An object of R, read from the file at `path`. A sequence such as `1:n` takes no memory until `cells` is read."""

    parsed: RObject
    path: Path

    @cached_property
    def _compact_form(self) -> tuple[str, "RValue"] | None:
        """Returns the name and the state of the form in which R has kept a vector, if it is not the plain one."""
        if self.parsed.info.type != RObjectType.ALTREP:
            return None
        description, state, _ = self.parsed.value
        return _symbol_name(description.value[0][1]), RValue(state, self.path)

    @cached_property
    def _source(self) -> "RValue | None":
        """Returns the vector that this one wraps or is the text of, if it does."""
        if self._compact_form is None or self._compact_form[0].startswith("compact_"):
            return None
        form, state = self._compact_form
        if form != "deferred_string" and not form.startswith("wrap_"):
            raise ValueError(f"it has a vector of the kind `{form}`, which only R can read")
        return state.items[0][1]

    @property
    def is_atomic(self) -> bool:
        """Returns whether this is a vector of truth values, real numbers or text."""
        if self._compact_form:
            return self._source is None or self._source.is_atomic
        return self.parsed.info.type in (RObjectType.LGL, RObjectType.INT, RObjectType.REAL, RObjectType.STR)

    @property
    def is_empty(self) -> bool:
        """Returns whether this is `NULL`, or an atomic vector with no cell."""
        return self.parsed.info.type == RObjectType.NILVALUE or (self.is_atomic and not self.length)

    @property
    def length(self) -> int:
        """Returns the number of cells in an atomic vector."""
        if self._source:
            return self._source.length
        return int(self._compact_form[1].cells[0]) if self._compact_form else len(self.parsed.value)

    @property
    def cells(self) -> Array:
        """Returns an atomic vector as doubles with NaN for `NA`, or as text with None."""
        if not self.is_atomic:
            raise ValueError("a vector was expected")
        check_shape(self.length, 1, self.path)
        if self._compact_form is None:
            if self.parsed.info.type == RObjectType.STR:
                return np.array(self.parsed.value, object)
            return np.ma.filled(self.parsed.value.astype(float), np.nan)
        form, state = self._compact_form
        if self._source is None:
            _, start, step = state.cells
            return start + step * np.arange(self.length)
        if form == "deferred_string":
            penalty = state.items[1][1].cells[0]
            numbers, places = np.unique(self._source.cells, return_inverse=True)
            is_integer = self._source.is_integer
            return np.array([_as_character(number, penalty, is_integer) for number in numbers], object)[places]
        return self._source.cells

    @property
    def is_integer(self) -> bool:
        """Returns whether R stores the vector as integers."""
        if self._compact_form is None:
            return self.parsed.info.type == RObjectType.INT
        form = self._compact_form[0]
        return form in ("compact_intseq", "wrap_integer")

    @cached_property
    def items(self) -> list[tuple[str, "RValue"]]:
        """Returns the names and the parts of a list or a pairlist, with "" for no name. Other objects have none."""
        if self.parsed.info.type == RObjectType.LIST:
            return [(_symbol_name(tag) if tag else "", RValue(part, self.path)) for tag, part in self.parsed.value]
        if self._source:
            parts = [part for _, part in self._source.items]
        else:
            is_list = self.parsed.info.type == RObjectType.VEC
            parts = [RValue(part, self.path) for part in self.parsed.value] if is_list else []
        names = self.texts("names") if parts else []
        return list(zip(names or [""] * len(parts), parts, strict=True))

    @cached_property
    def attributes(self) -> dict[str, "RValue"]:
        """Returns the object's attributes by name."""
        attributes = self.parsed.value[2] if self._compact_form else self.parsed.attributes
        return dict(RValue(attributes, self.path).items) if attributes else {}

    def texts(self, attribute: str) -> list[str]:
        """Returns the strings in an attribute such as "class", with "" for `NA`, or none if it is absent."""
        value = self.attributes.get(attribute)
        return [str(text or "") for text in value.cells] if value and value.is_atomic else []


def _symbol_name(symbol: RObject) -> str:
    return str((symbol.referenced_object or symbol).value.value)


def _as_character(number: float, penalty: float, is_integer: bool) -> str | None:
    """Returns `number` as R's `as.character` writes it. `penalty` is R's option `scipen`."""
    if not np.isfinite(number):
        return None if np.isnan(number) else str(number).title()
    rounded = float(f"{number:.{_PRINTED_DIGITS}g}")
    # Without an exponent, a long whole number keeps all its digits.
    fixed = np.format_float_positional(number if abs(number) >= 10**_PRINTED_DIGITS else rounded, trim="-")
    scientific = np.format_float_scientific(rounded, trim="-")
    return scientific if len(fixed) > len(scientific) + penalty and not is_integer else fixed


def parse(data: bytes, is_text: bool, path: Path, encoding: str | None) -> tuple[RValue, TextDecoder]:
    """Returns the object in `data`, which follow the line that names the format, and the decoder of its text."""
    parser = (_TextParser if is_text else _BinaryParser)(data, path, encoding)
    return RValue(parser.parse_R_object(), path), parser.decoder
