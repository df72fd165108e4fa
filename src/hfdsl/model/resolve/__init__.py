"""Resolves names and index letters, and turns the syntax tree's expressions into templates.

`Namespace` says what each name is declared as, and `Scope` what each index letter means at one place. `Resolver` uses
both to build templates. It is one class in three layers: `expressions` handles operators, names and indices, `calls`
adds function calls, and `resolver` adds declarations and the scopes of statements.

A new function of one argument, reduction or distribution is an entry in a table, and needs no change here. The
docstrings of `calls`, `reduction_calls` and `draws` name the tables, and say where the other cases go.
"""
