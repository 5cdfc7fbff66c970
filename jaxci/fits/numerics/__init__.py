"""What all the solvers share.

chart.py gives the coordinates of an ordering's fits, and fit.py their result. descents.py descends
from one start, starts.py takes the best of several, and implicit.py differentiates the optimum.
batched_loop.py and compiling.py keep this fast under `vmap` and `jit`. linear_algebra.py has loops
in place of LAPACK, and tolerances.py says what counts as equal.
"""
