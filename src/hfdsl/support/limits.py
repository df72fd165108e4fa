"""Limits on what is read, far above real use. Past one, the input is refused before memory is taken for it."""

# The largest bundled model has about 10 kB, so a file this large is data or was given by mistake.
MODEL_BYTES = 1 << 20
# A YAML file of parameters. The parser is pure Python, and values beyond these belong in a table.
SETTINGS_BYTES = 16 << 20
SETTINGS_VALUES = 1_000_000
# Brackets within brackets, and operators in a row. Trees are walked recursively, within Python's 1,000 frames.
NESTING = 60
CHAIN = 200
# Distinct calls that one definition is written out with. Functions that call the last one on its own result double it.
EXPANSIONS = 5_000
# Rows of a set or a statement. One array of doubles of this length takes 800 MB.
ROWS = 100_000_000
# The solver holds several arrays of this length, and a Jacobian.
UNKNOWNS = 50_000_000
# A data file is held in memory whole, also when it is unpacked; so are its cells, at 8 bytes or more each.
DATA_BYTES = 2 << 30
TABLE_CELLS = 200_000_000
# Wider than the largest input-output tables. A wider file has most likely lost its line ends.
TABLE_COLUMNS = 50_000


def format_bytes(size: int) -> str:
    """Returns a size in bytes as whole megabytes or gigabytes, for a message."""
    return f"{size >> 30} GB" if size >> 30 else f"{size >> 20} MB"
