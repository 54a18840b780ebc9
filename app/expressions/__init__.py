"""A case's formulas: parsed to a tree, differentiated, and evaluated by a fixed interpreter.

Nothing that a user writes reaches Python's or C's compiler.
"""
