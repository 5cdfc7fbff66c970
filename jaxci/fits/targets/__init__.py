"""Functions of the weights, in a form that the solvers can take.

built_in.py defines the public targets. functions.py checks a user's function, with index_check.py
for its indices, and programs.py traces it into a program and its data, without LAPACK calls. Only
this folder refers to `jax.extend`, and only for type checking.
"""
