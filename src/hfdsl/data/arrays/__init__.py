"""Holds flat arrays, and the keys that give their rows a meaning.

Take `param cost[f, t] for f in firm, t in year if t >= founded[f]`:

- `Elements` lists the keys of one set, such as the firms. Everything else refers to an element by its position there.
- `Cells` lists the pairs (firm, year) for which `cost` exists, as one array of positions for each set.
- `Table` adds a value to each of those cells. It is how every parameter, variable and report is stored.
- `Frame` lists the rows that a template is evaluated on, as one array of positions for each index letter.
- `Need` says whether a value that is absent from such a row is an error or a blank.

`extended_range` does arithmetic on the parts of a formula that are too large or too small for a double.

In any array of positions or rows, -1 means "not found".
"""
