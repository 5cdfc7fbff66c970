"""Regions for any error distribution, with error variances within a stated ratio.

This method is not from the paper. docs/robust.md has its derivation.

analysis.py joins its two stages, and notes.py describes them. order.py finds precedences from the
variances. total_effect.py then takes the hull of all adjustment sets' intervals, with these parts:

- unit_terms.py splits a regression into the terms of independent rows or clusters;
- regressions.py turns those terms into each set's standard error;
- goals.py says what is sought among the sets: the hull's ends, or p-values;
- listed.py pursues a goal through a list of all the sets, and unlisted.py through too many.

ellipsoids.py serves every other target. It takes its charts from equations.py.

adjustments.py, confounding.py with benchmarks.py, influence.py and variance_ratios.py each answer
one further question about a total effect.
"""

from jaxci.methods.robust.adjustments import adjustments
from jaxci.methods.robust.analysis import Robust, view_of
from jaxci.methods.robust.confounding import Confounded
from jaxci.methods.robust.variance_ratios import sensitivity

__all__ = ["Confounded", "Robust", "adjustments", "sensitivity", "view_of"]
