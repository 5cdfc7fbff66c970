"""The searches over causal orderings. Their shapes vary, so they run in NumPy.

orderings/ finds the plausible orderings, and effects/ the effect sizes that they accept. These are
the paper's algorithms. adjustment/ serves the robust method. All obey the limits of limits.py.
"""
