"""Targets: the functions of the weights B that a fit constrains, or that a region is for.

Start with built_in.py, which defines the public targets, such as `DirectEffect`. functions.py
checks any target or constraint, and converts it to a form that the compiled solvers take as an
argument. For a user's own function it calls on two more files: index_check.py refuses indices that
are out of range, and programs.py separates the function's operations from its data and replaces its
LAPACK calls.

Only this folder refers to `jax.extend`, and only for type checking.
"""
