"""Limits on what is read, far above real use. Past one, the input is refused before memory is taken for it."""

MODEL_BYTES = 1 << 20
SETTINGS_BYTES = 16 << 20
SETTINGS_VALUES = 1_000_000
NESTING = 60
CHAIN = 200
EXPRESSION_PARTS = 20_000
ROWS = 100_000_000
UNKNOWNS = 50_000_000
DATA_BYTES = 2 << 30
TABLE_CELLS = 200_000_000
TABLE_COLUMNS = 50_000


def in_bytes(size: int) -> str:
    return f"{size >> 30} GB" if size >> 30 else f"{size >> 20} MB"
