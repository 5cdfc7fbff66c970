"""A likelihood ratio test when the knowledge admits only one graph, which lacks some edges.

With one graph the model is smooth, so the ordinary test against that graph's best fit applies. The
reduced fit of a total effect needs a complete graph. So here a total effect is computed by the
general solver, like any other target.
"""

from collections.abc import Sequence
from typing import NoReturn

import numpy as np

from jaxci.inference.answers import RawProfile, RawRegion
from jaxci.inference.likelihood_ratio.analysis import RatioAnalysis
from jaxci.inference.quantity import total_effect
from jaxci.names import Pair


class OneGraphAnalysis(RatioAnalysis):
    """Inverts the test under one incomplete graph, with total effects as general targets."""

    def regions(self, pairs: Sequence[Pair]) -> list[RawRegion]:
        return [self.target_region(total_effect(pair, self.problem.sample)) for pair in pairs]

    def profile(self, pair: Pair, psi: np.ndarray) -> RawProfile:
        return self.target_profile(total_effect(pair, self.problem.sample), psi)

    def refuse(self, what: str, alternatives: str = "") -> NoReturn:
        refuse_under_edges(self.method.name, what)


def refuse_under_edges(method: str, what: str) -> NoReturn:
    """Raise the error for a feature that needs complete graphs."""
    raise ValueError(
        f"With forbidden edges, candidate graphs or constraints, the method {method!r} does not "
        f"offer {what}. Leave that out, or give knowledge of the order only."
    )
