"""A likelihood ratio test when one graph is admissible, and it lacks some edges.

The absent edges are then part of a smooth model, and the test is the ordinary one against its best
fit. The reduced form needs a complete graph, so a total effect is a target like any other.
"""

from collections.abc import Sequence
from typing import NoReturn

import numpy as np

from jaxci.inference.answers import RawProfile, RawRegion
from jaxci.inference.likelihood_ratio.analysis import RatioAnalysis
from jaxci.inference.quantity import total_effect
from jaxci.names import Pair


class OneGraphAnalysis(RatioAnalysis):
    """Total effects as one more general target."""

    def regions(self, pairs: Sequence[Pair]) -> list[RawRegion]:
        return [self.target_region(total_effect(pair, self.problem.sample)) for pair in pairs]

    def profile(self, pair: Pair, psi: np.ndarray) -> RawProfile:
        return self.target_profile(total_effect(pair, self.problem.sample), psi)

    def refuse(self, what: str, alternatives: str = "") -> NoReturn:
        refuse_under_edges(self.method.name, what)


def refuse_under_edges(method: str, what: str) -> NoReturn:
    """Say that something needs complete graphs."""
    raise ValueError(
        f"With forbidden edges, candidate graphs or constraints, the method {method!r} does not "
        f"offer {what}. Leave that out, or give knowledge of the order only."
    )
