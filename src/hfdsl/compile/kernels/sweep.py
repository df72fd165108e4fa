"""Describes the work that one function of machine code does: several loops, run on one tile of rows after another.

A level is one kind of row, such as the firms or the sectors. A tile has a range of rows of each level, such as twenty
sectors and their firms, and is small enough to stay in the processor's cache. A stage is a loop over a tile's rows of
one level. A sweep runs all its stages on one tile, and then goes on to the next.

Arrays are known by their numbers alone, so no name, text or value of a model is part of a sweep.
"""

from typing import NamedTuple

from .program import Instruction

# Stands in place of an index array where all rows share an array's first element.
FIRST = -1
# Stands in place of an index array where row i has element i.
SAME = -2


class Access(NamedTuple):
    """Links a register to an element of `array`, in each row.

    `via` is `FIRST`, `SAME`, or the number of an array of integers that gives each row's element.
    """

    register: int
    array: int
    via: int


class Stage(NamedTuple):
    """A loop over rows. In each row, all the reads come before any write, so an array may be updated in place.

    Attributes:
        reads: Where the inputs come from.
        writes: Where the outputs go. Each goes via `SAME`.
        sums: The outputs that are added to their element.
        maxima: The outputs whose absolute value replaces their element if it is larger, or NaN.
    """

    level: int
    reads: tuple[Access, ...]
    instructions: tuple[Instruction, ...]
    writes: tuple[Access, ...]
    sums: tuple[Access, ...]
    maxima: tuple[Access, ...] = ()

    @property
    def arrays(self) -> set[int]:
        """The arrays that the stage uses, its index arrays included."""
        accesses = (*self.reads, *self.writes, *self.sums, *self.maxima)
        return {x.array for x in accesses} | {x.via for x in accesses if x.via >= 0}


class LevelArray(NamedTuple):
    """An array that has an element for each row of a level."""

    array: int
    level: int


class Sweep(NamedTuple):
    """The stages to run on each tile, in order.

    Attributes:
        array_count: How many arrays the stages may refer to.
        temporaries: The arrays that need hold only one tile's rows, since nothing reads them after the sweep.
        cleared: The targets of sums and maxima that no two tiles share. Each tile first sets its part to zero.
    """

    stages: tuple[Stage, ...]
    array_count: int
    temporaries: tuple[LevelArray, ...] = ()
    cleared: tuple[LevelArray, ...] = ()
