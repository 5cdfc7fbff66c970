"""What all the solvers share.

chart.py gives the coordinates of an ordering's fits, and fit.py their result. lbfgs.py and
optimizers.py descend from one start, starts.py takes the best of several, and implicit.py
differentiates the optimum. batched_loop.py, compiling.py and devices.py keep this fast under `vmap`
and `jit`. linear_algebra.py has loops in place of LAPACK.
"""
