"""The deviation check: tests whether any decision maker could do better than in a solved economy.

It reads the model as written and uses nothing of the derivation, so that a wrong derivation cannot pass it.

Start at `check_deviations`, which takes each `maximize` statement through four steps:

1. `continuum` replaces any continuum by a finite set of firms.
2. `problems` groups and samples the decision makers, and builds a `DeviationSystem` for a batch of them. Each has its
   own copy of the variables that its conduct lets move, with the equations between them and its objective.
3. `search` looks for each one's best response, by scans along lines, a projected Newton method, and visits to kinks and
   bounds. It sees each objective as a function of a few free variables, which `numerics` provides by solving the
   equations for all others.
4. `findings` records the gains, and the better choices that the model can be solved from again.

A *trial* is one point at which the equations are solved. Arrays hold many trials and many decision makers at once, with
the shape (trials, variables) for points and (trials, decision makers) for objectives.
"""
