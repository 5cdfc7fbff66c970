"""The numerical tools that all the solvers share.

Start with whitening.py, which parametrises an ordering's fits so that the RSS is a squared norm.
fit.py defines the public result of a fit, and minimum.py the result of one descent. descents.py
minimises without constraints, and implicit.py differentiates an optimum.

batched_loop.py and compiling.py keep the solvers fast under `vmap` and `jit`, and chunks.py calls
them from NumPy. linear_algebra.py replaces LAPACK by loops, and tolerances.py derives the
tolerances from the floating-point type.
"""
