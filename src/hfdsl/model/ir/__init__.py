"""The intermediate representation: the checked model, and the SymPy templates that its equations are made of."""
