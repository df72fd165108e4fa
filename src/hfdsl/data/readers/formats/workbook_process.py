"""Reads a worksheet's values with calamine, in a process of its own.

On a damaged file calamine can abort its process, loop, or print a Rust panic, none of which Python can intercept. The
child process runs this file as a script. It starts in a few hundredths of a second, as it imports nothing of hfdsl.
"""

import io
import os
import pickle
import sys

# The number of each row that is not empty, the position of the first column, and the cells of those rows in one list.
SheetValues = tuple[list[int], int, list[object]]


def read_values(content: bytes, title: str, memory_bytes: int, seconds: float) -> SheetValues:
    """Returns the values on the sheet `title` of the workbook `content`, with "" for an empty cell.

    Raises `TimeoutError` after so many `seconds`. Raises `ValueError` if the file cannot be read, or on Linux if it
    needs more than `memory_bytes`.
    """
    from importlib.util import find_spec
    from pathlib import Path

    from .child_process import can_start_child, run_child

    library = find_spec("python_calamine")
    if library is None or library.origin is None:
        raise ValueError("the package python-calamine is not installed")
    if can_start_child():
        # Without `site`, Python starts sooner. The child is told the one folder that it needs.
        arguments = ["-S", __file__, str(Path(library.origin).parents[1]), str(memory_bytes), title.encode().hex()]
        output = run_child(arguments, content, seconds)
        answer = pickle.loads(output) if output else "its cells are damaged, or need more memory than there is"
    else:
        answer = _call_calamine(content, title)
    if isinstance(answer, str):
        raise ValueError(answer)
    return answer


def _call_calamine(content: bytes, title: str) -> SheetValues | str:
    """Returns the sheet's values, or else the reason why they cannot be read."""
    try:
        from python_calamine import CalamineError, CalamineWorkbook
    except ImportError as error:
        return f"the package python-calamine does not load ({error})"
    try:
        sheet = CalamineWorkbook.from_filelike(io.BytesIO(content)).get_sheet_by_name(title)
        rows = sheet.to_python()
    except KeyboardInterrupt:
        raise
    except BaseException as error:  # A Rust panic is no `Exception`, and its text means nothing to a user.
        is_telling = isinstance(error, CalamineError) and "Cannot detect" not in str(error)
        return f"its cells are damaged ({error})" if is_telling else "its cells are damaged"
    first_row, first_column = sheet.start or (0, 0)
    empty_row = [""] * sheet.width
    numbers: list[int] = []
    cells: list[object] = []
    for number, row in enumerate(rows, first_row + 1):
        if row != empty_row:
            numbers.append(number)
            cells += row
    return numbers, first_column, cells


def _serve(library_folder: str, memory_bytes: str, title_in_hex: str) -> None:
    """Reads a workbook from the standard input, and writes the pickled answer of `_call_calamine` to the output."""
    import gc

    gc.disable()
    sys.path.append(library_folder)
    if sys.platform == "linux":
        import resource

        for limit, wanted in ((resource.RLIMIT_CORE, 0), (resource.RLIMIT_AS, int(memory_bytes))):
            current, ceiling = resource.getrlimit(limit)
            resource.setrlimit(limit, (wanted if current == resource.RLIM_INFINITY else min(wanted, current), ceiling))
    pickler = pickle.Pickler(sys.stdout.buffer, pickle.HIGHEST_PROTOCOL)
    # No cell refers to another, so the pickler need not remember them.
    pickler.fast = True
    answer = _call_calamine(sys.stdin.buffer.read(), bytes.fromhex(title_in_hex).decode())
    pickler.dump(answer)
    sys.stdout.buffer.flush()
    # Freeing the cells one by one would only keep the parent waiting.
    os._exit(0)


if __name__ == "__main__":
    _serve(*sys.argv[1:])
