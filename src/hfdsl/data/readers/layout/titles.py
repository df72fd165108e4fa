"""Chooses among several rows of titles, and joins them into one title for each column."""

from collections.abc import Sequence
from itertools import combinations, pairwise

from hfdsl.data.keys.matching import PART_SEPARATOR
from .grid import Grid, Row
from .header import MAX_KEY_COLUMNS, HeaderFinder, Heading

# Published tables have up to four rows of titles. Trying every choice among many more would take long.
_MAX_STACKED_ROWS = 5


def choose_heading(finder: HeaderFinder) -> Heading:
    """Returns the header of a table that does not declare one.

    Of several rows of titles it takes the one that matches the keys of the rows. If no single row tells the columns
    apart, it takes the fewest that do so together.
    """
    main = finder.find_main_row()
    stack = finder.stack_around(main)
    if len(stack) == 1 or len(stack) > _MAX_STACKED_ROWS:
        return Heading([main])
    matches = {row.position: column for row in stack if (column := finder.matching_column(row)) is not None}
    matched = sorted((row for row in stack if row.position in matches), key=lambda row: matches[row.position])
    if matched and _lacks_some_codes(finder, matched[0], stack):
        chosen = matched[:1]
    else:
        chosen = _choose_rows(finder, main, stack, matched)
    heading = Heading(_outer_first(finder, chosen))
    lowest = max(row.position for row in (main, *chosen, *matched))
    for row in stack:
        if row not in chosen and row.position <= lowest and (row.position in matches or row is main or len(chosen) > 1):
            heading.described.append((row, "labels"))
    if len(chosen) == 1:
        # The title of a leading column may stand in any of the rows, as it does when its cell is merged over them.
        beside = [row for row in stack if row.position <= lowest and row not in chosen]
        heading.key_names = [row for row in beside if row.position in matches and row.position > chosen[0].position]
    return heading


def _lacks_some_codes(finder: HeaderFinder, codes: Row, stack: Sequence[Row]) -> bool:
    """Returns whether `codes` has a code for most columns, and another row of the `stack` a name for each.

    The blanks are then totals with no code, and do not continue the title on their left.
    """
    start = _first_value_column(finder, [codes])
    columns = [column for column in finder.body.values if column >= start]
    titles = [codes.texts[column] for column in columns if column in codes.filled]
    has_few_blanks = len(columns) < 2 * len(set(titles)) == 2 * len(titles) < 2 * len(columns)
    return has_few_blanks and any(_are_distinct(finder, [row]) for row in stack)


def _choose_rows(finder: HeaderFinder, main: Row, stack: list[Row], matched: Sequence[Row]) -> list[Row]:
    """Returns the rows of the `stack` that tell the columns apart, or else `main`. It prefers the `matched`."""
    # One country over its sectors is still a pair, since the rows are keyed by both.
    is_nested = len(set(map(finder.matching_column, matched))) > 1 and not all(
        _are_distinct(finder, [row]) for row in matched
    )
    choices = [*([] if is_nested else [[row] for row in matched]), *map(list, combinations(matched, 2))]
    choices += [[main], *(stack[start:end] for start, end in _spans_around(stack.index(main), len(stack)))]
    return next((rows for rows in choices if _are_distinct(finder, _outer_first(finder, rows))), [main])


def _spans_around(index: int, count: int) -> list[tuple[int, int]]:
    """Returns the ranges (start, end) of two or more among `count` rows that include `index`, shortest first."""
    spans = [(start, end) for start in range(index + 1) for end in range(index + 1, count + 1) if end - start > 1]
    return sorted(spans, key=lambda span: span[1] - span[0])


def _outer_first(finder: HeaderFinder, rows: Sequence[Row]) -> list[Row]:
    """Returns the rows from top to bottom, or with the one that changes less often first if both match keys."""
    rows = sorted(rows, key=lambda row: row.position)
    if len(rows) == 2 and all(finder.matching_column(row) is not None for row in rows):
        start = _first_value_column(finder, rows)
        titles = {row.position: list(filter(None, finder.grid.texts(row.position)[start:])) for row in rows}
        rows.sort(key=lambda row: sum(left != right for left, right in pairwise(titles[row.position])))
    return rows


def _are_distinct(finder: HeaderFinder, rows: Sequence[Row]) -> bool:
    """Returns whether the `rows` together give each column of values a title of its own."""
    start = _first_value_column(finder, rows)
    titles = join_titles(finder.grid, rows, start)
    named = list(filter(None, titles[start:]))
    is_complete = all(titles[column] for column in finder.body.values if column >= start)
    return is_complete and len(set(named)) == len(named) and any(map(finder.body.is_titled_by, rows))


def _first_value_column(finder: HeaderFinder, rows: Sequence[Row]) -> int:
    """Returns the first column of values that has a title in the fullest of `rows`. Those to its left hold keys."""
    body = finder.body
    last_key = max((column for row in rows if (column := finder.matching_column(row)) is not None), default=-1)
    titled = [frozenset(column for column in row.filled & body.values if column > last_key) for row in rows]
    fullest = max(titled, key=len)
    return min(fullest.intersection(*titled) or fullest, default=body.first + 1)


def join_titles(grid: Grid, rows: Sequence[Row], first_value_column: int) -> list[str]:
    """Returns a title for each column of the grid: the cells that it has in the `rows`, joined in their order.

    Among several rows, a title spreads over the cells that are merged with it. In a row with no merged cells, it
    spreads over the blanks on its right, from `first_value_column` on.
    """
    lines = {row.number: grid.texts(row.position) for row in rows}
    has_merged = set()
    for top, left, bottom, right in grid.merged:
        covered = [number for number in sorted(lines) if top <= number <= bottom]
        position = int(grid.numbers.searchsorted(top))
        if covered and left <= right and grid.numbers[position] == top and grid.is_filled[position, left]:
            # A single row of titles has no other row to tell the columns of a merged cell apart.
            end = right + 1 if len(rows) > 1 else left + 1
            lines[covered[0]][left:end] = [str(grid.texts(position)[left])] * (end - left)
            if right > left:
                has_merged.add(covered[0])
    for number in sorted(lines)[:-1]:
        if number not in has_merged:
            _spread_right(lines[number], lines[max(lines)], first_value_column)
    # A leading column may have its one title written in every row.
    columns = enumerate(zip(*lines.values(), strict=True))
    return [
        PART_SEPARATOR.join(filter(None, parts if column >= first_value_column else dict.fromkeys(parts)))
        for column, parts in columns
    ]


def _spread_right(upper: list[str], lower: list[str], start: int) -> None:
    """Fills, in place, the blanks in `upper` that continue the title on their left, from the column `start` on.

    `lower` is the row of titles below. A row that writes its titles out for each column has no such blanks. Where the
    groups of columns repeat the same lower titles, a further one at the end, such as "Total", belongs to none.
    """
    if start == 1 and upper[0] and lower[0] in lower[1:]:
        start = 0
    if any(left and left == right for left, right in pairwise(upper[start:])):
        return
    starts = [column for column in range(start, len(upper)) if upper[column]]
    groups = [lower[left:right] for left, right in pairwise([*starts, len(upper)])]
    if len(groups) > 1 and groups[0] == groups[-1][: len(groups[0])] and all(x == groups[0] for x in groups[:-1]):
        groups[-1] = groups[0]
    for left, group in zip(starts, groups, strict=True):
        for column in range(left, left + len(group)):
            if lower[column]:
                upper[column] = upper[left]


def complete_heading(finder: HeaderFinder, heading: Heading, name: str, may_skip: bool) -> list[str]:
    """Adds to `heading` its key columns, and if `may_skip` the rows below it that are not data. Returns the titles.

    There is a title for each column of the grid. `name` is that of the file.
    """
    grid, body, rows = finder.grid, finder.body, heading.rows
    start = _first_value_column(finder, rows)
    leading = [column for column in body.columns if column < start]
    if may_skip:
        if len(rows) > 1:
            _add_key_names(finder, heading, leading)
        finder.add_described_rows(heading, name)
    titles = join_titles(grid, rows, start)
    above = finder.row_above(min(rows, key=lambda row: row.position))
    if above and len(rows) == 1 and above.filled & body.values and not above.first_text.endswith(":"):
        # A title that stands alone in the upper of two rows belongs to both.
        for column in (above.filled & set(body.columns)) - rows[0].filled:
            titles[column] = titles[column] or above.texts[column]
    for row in (row for row, kind in heading.described if kind == "labels" and len(rows) == 1):
        # A total that has no code goes by its name.
        for column in row.filled & body.values:
            titles[column] = titles[column] or row.texts[column]
    for row in heading.key_names:
        for column in row.filled.intersection(leading):
            titles[column] = row.texts[column]
    heading.key_columns = _find_key_columns(finder, heading, leading)
    return titles


def _add_key_names(finder: HeaderFinder, heading: Heading, leading: Sequence[int]) -> None:
    """Adds to `heading` the row in which pandas names the `leading` columns, below several rows of titles."""
    below = [row for row in finder.rows if row.position > heading.last_position]
    if len(below) < 2 or below[0].filled != set(leading) or below[0].numbers:
        return
    names = below[0].texts
    recurs = any(row.texts.get(column) == text for row in below[1:] for column, text in names.items())
    is_title = any(text in names.values() for row in heading.rows for x, text in row.texts.items() if x not in leading)
    # With one column of keys, a row of data with no values looks just the same but for the style of its key.
    is_unlike = all(text.islower() != below[1].texts.get(column, "").islower() for column, text in names.items())
    if not recurs and not is_title and (len(leading) > 1 or is_unlike or below[1].numbers & set(leading)):
        heading.described.append((below[0], "names of the keys"))
        heading.key_names.append(below[0])


def _find_key_columns(finder: HeaderFinder, heading: Heading, leading: Sequence[int]) -> tuple[int, ...]:
    """Returns the columns that name the rows as the header's rows name the columns, or () if the first column does."""
    if len(heading.rows) == 1 and not heading.described:
        return ()
    matched = [finder.matching_column(row) for row in heading.rows]
    if len(found := [column for column in matched if column is not None]) == len(set(matched)) == len(matched):
        return tuple(found)
    if len(heading.rows) > 1 and 1 < len(leading) <= MAX_KEY_COLUMNS:
        data = [row for row in finder.rows if row.position > heading.last_position and finder.body.has_values(row)]
        # The first column is one key of several only if each of its keys has several rows.
        if 2 * len({row.texts.get(leading[0]) for row in data} - {None}) <= len(data):
            return tuple(leading)
    return ()
