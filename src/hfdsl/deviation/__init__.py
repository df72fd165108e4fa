"""The deviation check: asks of a result whether any decision maker can do better.

It reads the model as written and uses nothing of the derivation, so that a wrong derivation cannot pass it.
"""
