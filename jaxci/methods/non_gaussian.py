"""The order from independent errors that are not Gaussian, in any units.

This method is not from the paper. Its model is LiNGAM (Shimizu, Hoyer, Hyvärinen and Kerminen,
2006, Journal of Machine Learning Research 7, 2003–2030). docs/two-stage.md derives it.
"""

from dataclasses import dataclass
from typing import ClassVar

from jaxci.inference.analysis import Analysis
from jaxci.inference.problem import Problem
from jaxci.inference.two_stage.combiner import Combiner
from jaxci.inference.two_stage.constrained import under_constraints
from jaxci.inference.two_stage.independent_errors import IndependentErrorStage
from jaxci.inference.two_stage.total_effect.listed import TotalEffectStage
from jaxci.methods.method import EVIDENCE_OPTIONS, Method
from jaxci.options import check_flag, check_share
from jaxci.sample.sample import Sample


@dataclass(frozen=True)
class NonGaussian(Method):
    """Take the order from independent errors that are not Gaussian: ``method="non_gaussian"``.

    The errors can have any variances, so the columns' units do not matter. With Gaussian errors it
    orders nothing. Dependent errors, such as heteroscedastic ones, can make it confidently wrong,
    so it checks for them. That check is weak on small tables. The intervals are those of `Robust`.

    Parameters
    ----------
    order_share
        The share of alpha that is spent on the order. The t intervals get the rest.
    fallback
        Whether to take the order from the knowledge alone if the check rejects independent errors.
        If False, the warning is still given, but the orderings are kept.

    Examples
    --------
    >>> import jaxci
    >>> data = jaxci.study.simulate(3, 1000, effect=True, errors="exponential").data
    >>> print(jaxci.fit(data * [1, 100, 0.1], NonGaussian()).region(0, 1))
    0 → 1, 95% non-Gaussian: [32.63, 46.42]
    """

    name: ClassVar[str] = "non_gaussian"
    order_share: float = 0.2
    fallback: bool = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "order_share", check_share(self.order_share, "order_share"))
        object.__setattr__(self, "fallback", check_flag(self.fallback, "fallback"))

    def _options(self) -> set[str]:
        return {"cluster", "sample_weight", "loss", *EVIDENCE_OPTIONS}

    def _default_reports(self, has_loss: bool) -> set[str]:
        return {"precedence", "check"}

    def _check_columns(self, sample: Sample) -> None:
        sample.rows("The method 'non_gaussian', which reads the shapes of the distributions,")

    def _analyse(self, problem: Problem) -> Analysis:
        effects = TotalEffectStage.for_problem(problem)
        first_stage = IndependentErrorStage(problem, self.order_share, self.fallback)
        return under_constraints(Combiner(self, first_stage, effects))
