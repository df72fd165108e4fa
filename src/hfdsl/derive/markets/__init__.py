"""Derives how a market's prices and quantities respond to one firm's choice, under each conduct.

A market's equations `F(x, u) = 0` give these responses implicitly, so the method is the implicit function theorem:
differentiate, hold fixed what the conduct says that rivals hold, and solve the linear system for `dx / du`. Start
reading at `conduct`. These words are used throughout:

- The *firm* is the tuple of indices that says who decides for a row: `(f,)` in a market with the rows `(f, j)`.
- A *row* is one combination of the market's indices, such as one firm's product. A *cell* is one entry of a variable.
- A *control* `u` is a variable of the market that the firm sets: its quantity, and any other such as quality.
- The *deviator* is the row whose control changes. The firms that do not share its owner are its *rivals*.
- A row with a mass stands for several identical firms, which are each other's *twins*.
- A variable's *unit* is what its change is measured in: itself if it is positive, so that the change is `d log x`, and
  otherwise 1.
"""
