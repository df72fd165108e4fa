"""Tree to checked model: sets, symbols and one SymPy template for each equation."""
