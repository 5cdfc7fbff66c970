"""The order from independent errors that are not Gaussian, in any units.

This method is not from the paper. Its model is LiNGAM (Shimizu, Hoyer, Hyvärinen and Kerminen,
2006, Journal of Machine Learning Research 7, 2003–2030). docs/two-stage.md derives it.
"""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from jaxci import text
from jaxci.checks.independence import check_independence
from jaxci.errors import AssumptionWarning, SearchLimitWarning, warn
from jaxci.estimators.choice import estimator_for
from jaxci.inference.analysis import Analysis
from jaxci.inference.problem import Problem
from jaxci.inference.two_stage.combiner import Combiner
from jaxci.inference.two_stage.total_effect.listed import TotalEffects
from jaxci.methods.method import Method
from jaxci.options import check_flag, check_share
from jaxci.orderings.entropies import Entropies
from jaxci.orderings.families import Assumption, Candidates, OrderingFamily, PartialOrder
from jaxci.orderings.step_tests import surviving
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
        return {"cluster", "sample_weight", "loss"}

    def _check_columns(self, sample: Sample) -> None:
        sample.rows("The method 'non_gaussian', which reads the shapes of the distributions,")

    def _analyse(self, problem: Problem) -> Analysis:
        effects = TotalEffects(estimator_for(problem.sample, problem.loss), problem.limits.work)
        return Combiner(self, self._source(problem), self.order_share, effects)

    def _source(self, problem: Problem) -> OrderingFamily:
        """Return the orderings that pass, or those of the knowledge if the errors are dependent."""
        sample, rules = problem.sample, problem.rules
        level = self.order_share * problem.alpha
        test = Entropies(sample, rules)
        family = surviving(problem, test, level)
        if family is None or not family.is_finished:
            order = test.greedy_order(problem.limits.work)
        else:
            order = (
                (family if rules.orders is None else Candidates(family)).best(level, 1).orders[0]
            )
        found = check_independence(sample, order)

        notes = ["assumes independent errors, and takes the order from their distributions"]
        doubt = found.evidence if found.is_rejected else ""
        if family is None:
            known = f" that the knowledge allows ({rules.description})" * bool(rules.description)
            doubt = f"No ordering{known} leaves errors that look independent. {doubt}".strip()
        if family is None or (doubt and self.fallback):
            family = PartialOrder(problem)
            family.assumption = Assumption(instead=f"{doubt} So the data add nothing. Give tiers.")
            notes = ["the errors do not look independent, so only knowledge gives an order"]
            consequence = "So the regions take the order from the knowledge alone, and are wider."
        else:
            family.assumption = Assumption("if the errors are independent")
            consequence = (
                "With fallback=False the orderings are kept, and may be confidently wrong."
            )
            if test.heaped.any():
                names = text.names(sample.variables[k] for k in np.flatnonzero(test.heaped))
                notes.append(f"only knowledge can put {names} first, as the values are coarse")
        if doubt:
            warn(
                f"{doubt} {consequence} A curved relation, heteroscedasticity or a hidden "
                "confounder can cause this. Transform the columns, or give tiers.",
                AssumptionWarning,
            )
        if not family.is_finished:
            notes.append("the search reached a limit, and left the later variables unordered")
            warn(
                "The search for the order reached a limit, so the later variables are left "
                "unordered. The regions keep their level, but are wider. Give tiers, or raise "
                "max_work.",
                SearchLimitWarning,
            )
        family.notes = tuple(notes)
        family.independence = found
        family.is_calibrated = False  # where two orders fit equally well, it is only simulated
        if len(order) == sample.d:
            family.problem = replace(problem, likely_order=order)
        return family
