"""The fit with a fixed total effect in a complete graph.

It depends only on the segment of the ordering after the cause, up to the effect (segment.py).
Start with path_sum.py, which solves it as the paper does. reduced.py solves the same problem with
one unknown for each variable, and also finds the ends of an ordering's interval.
"""
