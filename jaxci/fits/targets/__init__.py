"""Functions of the weights, in a form that the solvers can take.

built_in.py defines the public targets. functions.py checks a user's function, and programs.py
traces it into a program and its data. They read the trace through traces.py, refuse indices out of
range with index_check.py, and replace LAPACK calls by linear_solves.py. Only this folder refers to
`jax.extend`, and only for type checking.
"""
