"""Checks a file's statements, and builds from them a model for the baseline and for each scenario.

`loader` and `includes` read a file together with what it extends. `base_merging` combines several extended models, and
`market_imports` writes out the markets that extend other files. All that works on the syntax tree. `checker` then
builds one model, and `scenarios` the others.

A new statement needs a function here from its syntax node and the `Resolver` to its checked form, a call of that in
`checker`, and a field of `CheckedModel`. To let an extending file or a scenario replace it, give it a key in
`statement_keys`. If it has a name that is no quantity's, tell `base_renaming`. A new line of a block goes into its
module: `blocks`, `figures`, `criteria` or `regress_block`.
"""
