"""Total effects on the lattice of orderings: the paper's Algorithms 1 and 3.

endpoints.py finds a region's ends, and profiles.py the best fit at given effect sizes. Both start
from sets_before_cause.py, and tell branch_and_bound.py what to maximise. It extends paths.py, and
prunes them by bounds.py. work_meter.py counts the work against its limit. The search always uses
the reduced fit. With ``solver="path_sum"``, the stretches that it has chosen are then solved again.
"""
