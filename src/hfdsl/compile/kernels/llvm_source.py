"""Writes sweeps in LLVM's IR. The loops are written with vectors, so that no slow optimiser has to find them.

The code refers to no outside symbol, so that it links on any system. It gets every address as an argument, even those
of the C library's functions.
"""

from collections.abc import Sequence
from itertools import groupby
from typing import NamedTuple

from .llvm_builder import FunctionBuilder
from .llvm_math import CALLED_OPERATIONS, INLINE_OPERATIONS, call_by_lane
from .sweep import FIRST, SAME, Access, Stage, Sweep

# Terms that are summed by group wait in a buffer, this many rows at a time, so that the arithmetic can use vectors.
BUFFER_ROWS = 256
_PAGE_BYTES = 4096
# `tiles` has the first row and the end of each level for each tile, and `stride` is the length of one tile's entry.
# `arrays` has the address of each array and then that of the buffer. `functions` has those of `C_FUNCTIONS`.
_SWEEP_PARAMETERS = "ptr %tiles, i64 %count, i64 %stride, ptr %arrays, ptr %functions"
_STAGE_PARAMETERS = "ptr %tile, ptr %arrays, ptr %functions, ptr %constants"


class _Reduction(NamedTuple):
    """A sum or a maximum that a stage computes.

    A maximum is taken over the bits of absolute values. These are in the same order as the values, and NaN is last.
    """

    target: Access
    is_maximum: bool

    @property
    def lane(self) -> str:
        """The type in which the terms are combined."""
        return "i64" if self.is_maximum else "double"

    def combine(self, code: FunctionBuilder, kind: str, left: str, right: str) -> str:
        """Combines two partial results, which have the type `kind`: a lane, or a vector of lanes."""
        if not self.is_maximum:
            return code.value(f"fadd {kind} {left}, {right}")
        suffix = "i64" if kind == "i64" else f"v{code.width}i64"
        return code.call(kind, f"smax.{suffix}", (kind, left), (kind, right))

    def accumulate(self, code: FunctionBuilder, kind: str, address: str, term: str) -> None:
        """Combines `term` into the partial result at `address`."""
        code.store(kind, self.combine(code, kind, code.load(kind, address), term), address)


def _tile_range(code: FunctionBuilder, tile: str, level: int) -> tuple[str, str]:
    """Returns the first row of `level` in the tile, and the row after its last."""
    return code.load("i64", code.element(tile, 2 * level)), code.load("i64", code.element(tile, 2 * level + 1))


def _array_address(code: FunctionBuilder, sweep: Sweep, tile: str, array: int) -> str:
    """Returns the address of an array's element 0. For a temporary that is where the element would be."""
    address = code.load("ptr", code.element("%arrays", array))
    if (level := dict(sweep.temporaries).get(array)) is None:
        return address
    return code.element(address, code.value(f"sub i64 0, {_tile_range(code, tile, level)[0]}"))


class _StageWriter:
    """Writes the function that runs one stage of `sweep` on one tile."""

    def __init__(self, code: FunctionBuilder, sweep: Sweep, stage: Stage) -> None:
        self._code, self._stage = code, stage
        self._first, self._end = _tile_range(code, "%tile", stage.level)
        used = stage.arrays | {sweep.array_count}
        self._arrays = {array: _array_address(code, sweep, "%tile", array) for array in sorted(used)}
        self._buffer = self._arrays[sweep.array_count]
        reductions = [*(_Reduction(x, False) for x in stage.sums), *(_Reduction(x, True) for x in stage.maxima)]
        self._overall = [x for x in reductions if x.target.via == FIRST]
        self._grouped = sorted((x for x in reductions if x.target.via != FIRST), key=lambda x: x.target.via)
        self._partial = {x: code.variable(self._vector_of(x.lane), "zeroinitializer") for x in self._overall}
        self._partial |= {x: code.variable(x.lane, "zeroinitializer") for x in self._grouped}
        self._by_index = {index: list(same) for index, same in groupby(self._grouped, lambda x: x.target.via)}

    def write(self) -> None:
        """Writes the whole loop."""
        code, reads = self._code, self._stage.reads
        with code.when(code.value(f"icmp slt i64 {self._first}, {self._end}")):
            singles = {x.register: code.load("double", self._arrays[x.array]) for x in reads if x.via == FIRST}
            registers = {register: code.splat("double", value) for register, value in singles.items()}
            groups = {x: code.variable("i64", self._load("i64", x, self._first)) for x in self._by_index}
            with code.loop(self._first, self._end, BUFFER_ROWS) as start:
                limit = code.value(f"add i64 {start}, {BUFFER_ROWS}")
                stop = code.call("i64", "smin.i64", ("i64", limit), ("i64", self._end))
                with code.loop(start, stop, code.width) as row:
                    self._write_vector_of_rows(registers, row, code.value(f"sub i64 {row}, {start}"))
                for index, group in groups.items():
                    self._reduce_buffer(index, group, start, stop)
            for index, group in groups.items():
                self._flush(index, group)
            for reduction in self._overall:
                vector = code.load(kind := self._vector_of(reduction.lane), self._partial[reduction])
                result = self._reduce_lanes(reduction, kind, vector)
                reduction.accumulate(code, reduction.lane, self._arrays[reduction.target.array], result)

    def _vector_of(self, lane: str) -> str:
        return f"<{self._code.width} x {lane}>"

    def _load(self, kind: str, array: int, row: str) -> str:
        return self._code.load(kind, self._code.element(self._arrays[array], row))

    def _reduce_lanes(self, reduction: _Reduction, kind: str, vector: str) -> str:
        """Combines the lanes of a vector, from the first to the last."""
        code = self._code
        if reduction.is_maximum:
            return code.call("i64", f"vector.reduce.smax.v{code.width}i64", (kind, vector))
        return code.call("double", f"vector.reduce.fadd.v{code.width}f64", ("double", "-0.0"), (kind, vector))

    def _write_vector_of_rows(self, registers: dict[int, str], row: str, buffer_row: str) -> None:
        """Writes the work on the vector of rows that begins at `row`, of which the last may be past the tile's end."""
        code, stage = self._code, self._stage
        remaining = code.value(f"sub i64 {self._end}, {row}")
        lanes = f"<{', '.join(f'i64 {lane}' for lane in range(code.width))}>"
        exists = code.integer("icmp slt", lanes, code.splat("i64", remaining))
        # Masks are slow on many processors, so a full vector does without.
        is_full, is_partial = (code.value(f"icmp {test} i64 {remaining}, {code.width}") for test in ("sge", "slt"))
        by_row = {x: code.variable(code.doubles) for x in stage.reads if x.via != FIRST}
        with code.when(is_full):
            for read, variable in by_row.items():
                code.store(code.doubles, self._read_full(read, row), variable)
        with code.when(is_partial):
            self._read_partial(by_row, row)
        registers = registers | {read.register: code.load(code.doubles, x) for read, x in by_row.items()}
        for opcode, arguments, result in stage.instructions:
            values = [registers[argument] for argument in arguments]
            if opcode in INLINE_OPERATIONS:
                registers[result] = INLINE_OPERATIONS[opcode](code, *values)
            else:
                function = code.load("ptr", code.element("%functions", CALLED_OPERATIONS[opcode]))
                registers[result] = call_by_lane(code, function, values)
        for reduction in (*self._overall, *self._grouped):
            term, kind = registers[reduction.target.register], self._vector_of(reduction.lane)
            term = code.select(exists, term, 0.0) if reduction in self._overall else term
            term = code.to_bits(code.intrinsic("fabs", term)) if reduction.is_maximum else term
            if reduction in self._overall:
                reduction.accumulate(code, kind, self._partial[reduction], term)
            else:
                code.store(kind, term, self._in_buffer(reduction, buffer_row))
        with code.when(is_full):
            for register, array, _ in stage.writes:
                code.store(code.doubles, registers[register], code.element(self._arrays[array], row))
        with code.when(is_partial):
            vectors = {x: code.variable(code.doubles) for x in stage.writes}
            self._write_partial(vectors, registers, row, remaining)

    def _read_full(self, read: Access, row: str) -> str:
        """Returns an input's values in the vector of rows that begins at `row`."""
        code = self._code
        if read.via == SAME:
            return self._load(code.doubles, read.array, row)
        vector = "poison"
        for lane in range(code.width):
            position = self._load("i64", read.via, code.value(f"add i64 {row}, {lane}"))
            value = self._load("double", read.array, position)
            vector = code.value(f"insertelement {code.doubles} {vector}, double {value}, i64 {lane}")
        return vector

    def _read_partial(self, variables: dict[Access, str], row: str) -> None:
        """Reads each input into its variable one lane at a time. Lanes past the tile's end repeat its last row."""
        code = self._code
        last = code.value(f"sub i64 {self._end}, 1")
        vectors = {read: code.variable(code.doubles) for read in variables}
        with code.loop(0, code.width) as lane:
            own = code.call("i64", "smin.i64", ("i64", code.value(f"add i64 {row}, {lane}")), ("i64", last))
            for read, vector in vectors.items():
                position = own if read.via == SAME else self._load("i64", read.via, own)
                code.store("double", self._load("double", read.array, position), code.element(vector, lane))
        for read, vector in vectors.items():
            code.store(code.doubles, code.load(code.doubles, vector), variables[read])

    def _write_partial(self, vectors: dict[Access, str], registers: dict[int, str], row: str, count: str) -> None:
        """Writes the first `count` lanes of each output, by way of its variable in `vectors`."""
        code = self._code
        for write, vector in vectors.items():
            code.store(code.doubles, registers[write.register], vector)
        with code.loop(0, count) as lane:
            own = code.value(f"add i64 {row}, {lane}")
            for write, vector in vectors.items():
                value = code.load("double", code.element(vector, lane))
                code.store("double", value, code.element(self._arrays[write.array], own))

    def _in_buffer(self, reduction: _Reduction, buffer_row: str) -> str:
        """Returns the address of a term in the buffer."""
        # One more vector for each reduction keeps their terms from competing for the same lines of the cache.
        offset = self._grouped.index(reduction) * (BUFFER_ROWS + self._code.width)
        return self._code.element(self._code.element(self._buffer, offset), buffer_row)

    def _reduce_buffer(self, index: int, group: str, start: str, stop: str) -> None:
        """Combines the buffered terms of the rows from `start` to `stop`, by the groups that the array `index` gives.

        A group's rows tend to stand together, so its results stay in registers until the variable `group` changes.
        """
        code = self._code
        with code.loop(start, stop) as row:
            own = self._load("i64", index, row)
            with code.when(code.value(f"icmp ne i64 {own}, {code.load('i64', group)}")):
                self._flush(index, group)
                code.store("i64", own, group)
            buffer_row = code.value(f"sub i64 {row}, {start}")
            for reduction in self._by_index[index]:
                term = code.load(reduction.lane, self._in_buffer(reduction, buffer_row))
                reduction.accumulate(code, reduction.lane, self._partial[reduction], term)

    def _flush(self, index: int, group: str) -> None:
        """Moves the partial results that are grouped by `index` to the element that the variable `group` names."""
        code = self._code
        position = code.load("i64", group)
        for reduction in self._by_index[index]:
            lane, partial = reduction.lane, self._partial[reduction]
            target = code.element(self._arrays[reduction.target.array], position)
            reduction.accumulate(code, lane, target, code.load(lane, partial))
            code.store(lane, "zeroinitializer", partial)


def _write_sweep(code: FunctionBuilder, sweep: Sweep, name: str) -> None:
    """Writes the loop over tiles, which calls the functions of the stages."""
    with code.loop(0, "%count") as number:
        tile = code.element("%tiles", code.value(f"mul i64 {number}, %stride"))
        for level, cleared in groupby(sorted(sweep.cleared, key=lambda x: x.level), lambda x: x.level):
            addresses = [_array_address(code, sweep, tile, x.array) for x in cleared]
            with code.loop(*_tile_range(code, tile, level)) as row:
                for address in addresses:
                    code.store("double", "0.0", code.element(address, row))
        for position in range(len(sweep.stages)):
            code.do(f"call void @{name}.{position}(ptr {tile}, ptr %arrays, ptr %functions, ptr @constants)")


def max_frame_bytes(sweep: Sweep, width: int) -> int:
    """Returns a bound on the stack that a stage needs. It allows four vectors for each thing that the stage names."""
    counts = (len(x.reads) + len(x.instructions) + len(x.writes) + len(x.sums) + len(x.maxima) for x in sweep.stages)
    return 4 * 8 * width * max(counts) + 2 * _PAGE_BYTES


def _write_stack_probe(code: FunctionBuilder, size: int) -> None:
    """Writes a function that touches `size` bytes of the stack, one page after another.

    Windows grows a stack only by one page at a time. For a larger frame LLVM would call `__chkstk` to do this, which is
    a symbol that a Python process does not export. Once touched, the pages stay.
    """
    frame = code.variable(f"[{size} x i8]")
    with code.loop(1, size, _PAGE_BYTES // 2) as depth:
        address = code.value(f"getelementptr i8, ptr {frame}, i64 {code.value(f'sub i64 {size}, {depth}')}")
        code.do(f"store volatile i8 0, ptr {address}")


def generate_ir(sweeps: Sequence[Sweep], width: int, is_windows: bool) -> str:
    """Returns a module whose functions `sweep0`, `sweep1` and so on run the `sweeps`, with vectors of `width` lanes."""
    functions: dict[str, FunctionBuilder] = {}
    constants = {0: 0}
    for number, sweep in enumerate(sweeps):
        name = f"sweep{number}"
        code = functions[f"void @{name}({_SWEEP_PARAMETERS})"] = FunctionBuilder(width, constants)
        if is_windows:
            code.do(f"call void @{name}.probe()")
            probe = functions[f"internal void @{name}.probe()"] = FunctionBuilder(width, constants)
            _write_stack_probe(probe, max_frame_bytes(sweep, width))
        _write_sweep(code, sweep, name)
        for position, stage in enumerate(sweep.stages):
            code = functions[f"internal void @{name}.{position}({_STAGE_PARAMETERS})"] = FunctionBuilder(
                width, constants
            )
            _StageWriter(code, sweep, stage).write()
    declarations = sorted(set().union(*(code.declarations for code in functions.values())))
    table = f"@constants = internal constant [{len(constants)} x i64] [{', '.join(f'i64 {x}' for x in constants)}]"
    attributes = f'attributes #0 = {{ nounwind "no-stack-arg-probe" "min-legal-vector-width"="{64 * width}" }}'
    definitions = [code.text(signature) for signature, code in functions.items()]
    return "\n".join([table, *definitions, *declarations, attributes])
