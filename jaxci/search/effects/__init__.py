"""Total effects on the lattice of orderings: the paper's Algorithms 1 and 3.

endpoints.py finds a region's ends, and profiles.py the best fit at given effect sizes. Both start
from sets_before_cause.py, and tell branch_and_bound.py what to maximise through scoring.py. It
extends paths (paths.py), and prunes them by tabulated_bounds.py and exponential_bound.py.
work_meter.py counts the work against its limit, which many_pairs.py shares among pairs.
"""
