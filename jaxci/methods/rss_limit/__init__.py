"""What the methods share whose test is a limit on the RSS: the LRT, the split LRT, a user's own.

Such a method supplies a `RatioTest` (likelihood_ratio.py), and choice.py picks the analysis that
inverts it:

- complete_graphs.py finds total effects by branch and bound, if no edge is removed;
- restricted_graphs.py solves one structure after another, if knowledge removes edges;
- unlisted.py gives conservative regions, if knowledge leaves a lattice too large for memory.

Other targets go through on_lattice.py and lattice_pool.py to the package any_target.
"""
