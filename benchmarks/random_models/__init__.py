"""Random models, each with an oracle that shares no code with hfdsl. benchmarks/composition.py runs them.

`generate.py` lists the families of models, and the stages in which an economy of firms gets its ingredients. To add an
ingredient, write a function that changes an `Economy` and put it in a stage: its formulas serve both the model's text
and the oracle. `extending.py` may then spread the text over several files.

To add a family, write a function that returns a `RandomModel`. Only `verdict.py` imports hfdsl.
"""
