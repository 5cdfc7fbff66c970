"""The first stage of `NonGaussian`: in a true ordering, the residuals are independent."""

from dataclasses import replace

import numpy as np

from jaxci import text
from jaxci.checks.independence import check_independence
from jaxci.errors import AssumptionWarning, SearchLimitWarning, warn
from jaxci.inference.answers import RawRegion
from jaxci.inference.problem import Problem
from jaxci.inference.two_stage.first_stage import Assumption, FirstStage
from jaxci.orderings.entropies import Entropies
from jaxci.orderings.step_tests import PartlyTested, StepTestFamily
from jaxci.orderings.user_candidates import among_candidates


class IndependentErrorStage(FirstStage):
    """Keeps the orderings whose steps pass the test of `Entropies`.

    It then checks that the best one has independent errors. If it has not, and `fallback` is set,
    only the knowledge gives an order. So it does if no ordering passes.
    """

    def __init__(self, problem: Problem, order_share: float, fallback: bool) -> None:
        sample, rules, limits = problem.sample, problem.rules, problem.limits
        level = order_share * problem.alpha
        test = Entropies(sample, rules)
        family = StepTestFamily(test, level, sample.d, rules, limits).search()
        if family is None or isinstance(family, PartlyTested):
            order = test.greedy_order(limits.work)
        else:
            order = among_candidates(family).best(level, 1).orders[0]
        if len(order) == sample.d:
            problem = replace(problem, likely_order=order)

        self.independence = check_independence(sample, order)
        evidence = self.independence.evidence if self.independence.is_rejected else ""
        if family is None:
            known = f" that the knowledge allows ({rules.description})" if rules.description else ""
            evidence = f"No ordering{known} leaves errors that look independent. {evidence}".strip()
        if evidence:
            family = None if fallback else family
            _warn_about_dependence(evidence, keeps_orderings=family is not None)

        if family is None:
            assumption = Assumption(instead=f"{evidence} So the data add nothing. Give tiers.")
            notes = ["the errors do not look independent"]
        else:
            assumption = Assumption("if the errors are independent")
            notes = ["assumes independent errors, and takes the order from their distributions"]
            if test.heaped.any():
                names = text.names(sample.variables[k] for k in np.flatnonzero(test.heaped))
                notes.append(
                    f"only knowledge can put {names} first, as the values are discrete or heaped"
                )
        self._reached_limit = isinstance(family, PartlyTested)
        if self._reached_limit:
            notes.append("the search reached a limit, and left the later variables unordered")
            warn(
                "The search for the order reached a limit, so the later variables are left "
                "unordered. The regions keep their level, but are wider. Give tiers, or raise "
                "max_work.",
                SearchLimitWarning,
            )

        super().__init__(problem, family, order_share, assumption)
        self.notes = (notes[0] + self._only_knowledge() * (family is None), *notes[1:])
        # Where two orders fit equally well, the test's level is only simulated. To be safe, a
        # pair's direction gets just this stage's share of alpha.
        self.zero_level = self.level or problem.alpha

    def qualified(self, region: RawRegion) -> RawRegion:
        return region._replace(exact=False, gap=np.inf) if self._reached_limit else region


def _warn_about_dependence(evidence: str, keeps_orderings: bool) -> None:
    if keeps_orderings:
        consequence = "With fallback=False the orderings are kept, and may be confidently wrong."
    else:
        consequence = "So the regions take the order from the knowledge alone, and are wider."
    warn(
        f"{evidence} {consequence} A curved relation, heteroscedasticity or a hidden "
        "confounder can cause this. Transform the columns, or give tiers.",
        AssumptionWarning,
    )
