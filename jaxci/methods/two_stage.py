"""A region that is valid at every sample size: exact tests of orderings, then t intervals.

This method is not from the paper. docs/two-stage.md has its proof.
"""

from dataclasses import dataclass
from typing import ClassVar

from jaxci.estimators.classical import Classical
from jaxci.inference.analysis import Analysis
from jaxci.inference.problem import Problem
from jaxci.inference.two_stage.combiner import Combiner
from jaxci.inference.two_stage.constrained import under_constraints
from jaxci.inference.two_stage.equal_variances import EqualVarianceStage
from jaxci.inference.two_stage.total_effect.listed import TotalEffectStage
from jaxci.methods.method import EVIDENCE_OPTIONS, Method
from jaxci.options import check_share


@dataclass(frozen=True)
class TwoStage(Method):
    """Keep the orderings that an exact test allows, and join their t intervals: ``"two_stage"``.

    For total and direct effects it is valid at every sample size, and for other targets
    asymptotically. It is usually narrower than the LRT.

    Parameters
    ----------
    order_share
        The share of alpha that is spent on the orderings. The t intervals get the rest.

    Examples
    --------
    >>> import jaxci
    >>> data = jaxci.study.simulate(3, 1000, effect=True).data
    >>> print(jaxci.fit(data, jaxci.TwoStage()).region(0, 1))
    0 → 1, 95% two-stage: [0.4285, 0.5637]
    """

    name: ClassVar[str] = "two_stage"
    order_share: float = 0.2

    def __post_init__(self) -> None:
        object.__setattr__(self, "order_share", check_share(self.order_share, "order_share"))

    def _options(self) -> set[str]:
        return set(EVIDENCE_OPTIONS)

    def _analyse(self, problem: Problem) -> Analysis:
        effects = TotalEffectStage(Classical(problem.sample), problem.limits.work, as_union=True)
        return under_constraints(
            Combiner(self, EqualVarianceStage(problem, self.order_share), effects)
        )
