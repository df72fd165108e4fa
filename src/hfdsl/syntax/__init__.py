"""Parses a model's text into a syntax tree whose nodes know their place in the source.

`lines` joins continued lines, Lark parses the result by `grammar/hfm.lark`, and `transformer` turns Lark's tree into
the classes of `ast`. `parser` runs these steps, and `hints` explains text that does not parse.

A new statement needs a rule in the grammar, a class in `ast`, a method named after the rule in `transformer`, and a
check in `hfdsl.model.check`. If its first word is reserved, add that to the grammar's `NAME`, to `keywords` and to
`hints`. A block of the form `WORD NAME { lines }`, or a new line of an `estimate` or a `figure`, needs no change here:
it already parses as a `Directive` or a `Clause`.
"""
