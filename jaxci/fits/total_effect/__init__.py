"""The fit with a fixed total effect in a complete graph.

It depends only on the stretch of the ordering from the cause to the effect (stretch.py).
path_sum.py solves it as the paper does, and reduced.py with one unknown for each variable.
"""
