"""Typesets a model as mathematics, in LaTeX and MathML, and prints its derived equations as text."""
