"""Keep those of a method's orderings that pass the tests of all the sources of evidence.

If no ordering passes, whole sources are left out, with a warning. That needs no share of alpha: it
can happen only if a true ordering was rejected, and the first stage's level already covers that.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from enum import Enum
from functools import partial
from typing import NamedTuple

import numpy as np

from jaxci.checks import STRICT_LEVEL
from jaxci.errors import AssumptionWarning, SearchLimitError, SearchLimitWarning, warn
from jaxci.estimators.base import Estimator
from jaxci.inference.edge_knowledge.two_tests import share_of_added_test
from jaxci.inference.problem import Problem
from jaxci.inference.two_stage.evidence.contradiction import failures_along, fewest_failures
from jaxci.inference.two_stage.evidence.experiments import InvarianceTests
from jaxci.inference.two_stage.evidence.forbidden_edges import ForbiddenEdgeTests
from jaxci.inference.two_stage.evidence.source import CombinedTest, Source
from jaxci.inference.two_stage.evidence.user_test import UserTest
from jaxci.orderings.family import OrderingFamily
from jaxci.orderings.intersection import Intersection
from jaxci.orderings.partial_order import KnownOrder, PartialOrder
from jaxci.orderings.plausible import TAIL_WORK
from jaxci.orderings.user_candidates import among_candidates


def sources_of(problem: Problem, least_squares: Callable[[], Estimator]) -> list[Source]:
    """Return the problem's sources of evidence. The estimator serves to test forbidden edges."""
    sample, forbidden = problem.sample, problem.rules.forbidden
    sources: list[Source] = []
    if problem.experiments is not None and problem.experiments.names:
        sources.append(InvarianceTests(problem.experiments))
    if forbidden is not None:
        sources.append(ForbiddenEdgeTests(sample, forbidden, least_squares()))
    if problem.step_test is not None:
        sources.append(UserTest(problem.step_test, sample.d))
    return sources


class Reason(Enum):
    """Why a source is left out. The value completes "…, since"."""

    FAILS_ALONE = "no ordering passes"
    FAILS_TOGETHER = "no ordering passes all the tests together"
    LIMIT = "the search reached a limit"


class LeftOut(NamedTuple):
    """A source that is not used."""

    source: Source
    reason: Reason
    failures: np.ndarray | None = None  # the tests that failed, if they are known without a search

    @property
    def category(self) -> type[Warning]:
        """The class of a warning about it."""
        return SearchLimitWarning if self.reason is Reason.LIMIT else AssumptionWarning

    @property
    def note(self) -> str:
        """The line for the model's summary."""
        return f"{self.source.subject} are left out, since {self.reason.value}"


class EvidenceOnOrder:
    """The result of testing the method's orderings `own`, which have the part `own_share` of alpha.

    Attributes
    ----------
    family
        The orderings that pass, or None if no source is left to reject any.
    deciding
        The sources behind that family. A source whose tests are the same in all the admissible
        orderings cannot decide among them. It is only checked, and takes no share of alpha.
    share
        The share of alpha that the method and those sources take together.
    left_out
        The sources that were left out.
    """

    def __init__(
        self, problem: Problem, sources: Sequence[Source], own: OrderingFamily, own_share: float
    ) -> None:
        self._problem, self._own, self.own_share = problem, own, own_share
        self.sources = sources
        self._own_level = 0.0 if isinstance(own, KnownOrder) else own_share * problem.alpha
        self._source_share = share_of_added_test(own_share)
        self.left_out: list[LeftOut] = []
        self.family: Intersection | None = None
        self.deciding: list[Source] = []
        has_fixed_place = (problem.known | problem.known.T).sum(axis=1) == own.d - 1
        for source in sources:
            if source.is_tested[~has_fixed_place].any() and not problem.rules.single:
                self.deciding.append(source)
            else:
                self._check_in_one_ordering(source)
        while self.deciding and self.family is None:
            self._search()
            self.deciding = [source for source in self.deciding if self.uses(type(source))]
        self.share = self._share_with(len(self.deciding))

    def uses(self, kind: type[Source]) -> bool:
        """Whether there is a source of this kind, and it was not left out."""
        in_use = set(self.sources) - {one.source for one in self.left_out}
        return any(isinstance(source, kind) for source in in_use)

    @property
    def contradicted(self) -> set[type[Source]]:
        """The kinds of the sources that were left out because no ordering passes."""
        return {type(one.source) for one in self.left_out if one.reason is not Reason.LIMIT}

    def warn(self) -> None:
        """Say which sources were left out, and why."""
        for message, one in {self._message(one): one for one in self.left_out}.items():
            warn(message, one.category)

    def precedences_by_source(self, level: float) -> dict[str, np.ndarray]:
        """Return what each source settles with the knowledge alone, and then what the method does.

        `level` is that of all the tests together. A source is missing if it leaves too many
        orderings by itself.
        """
        family, problem = self.family, self._problem
        assert family is not None
        if len(self.deciding) == 1 and not self._own_level:
            return {self.deciding[0].name: among_candidates(family).precedences(level)}
        settled = {}
        limits = replace(problem.limits, work=min(problem.limits.work, TAIL_WORK))
        known = KnownOrder(family.d, problem.rules, limits)
        source_level = level * self._source_share / self.share
        for source in self.deciding:
            least_level = min(source_level, self._source_share * problem.alpha)
            with suppress(SearchLimitError):
                alone = Intersection(CombinedTest([source], 1), least_level, known, 0).search()
                if alone is not None:
                    settled[source.name] = among_candidates(alone).precedences(source_level)
        if self._own_level:
            settled["data"] = among_candidates(self._own).precedences(family.level_of_within(level))
        return settled

    def parts_of_method(self) -> list[float]:
        """Return the method's part of any level, for each number of sources that can decide."""
        counts = range(1, len(self.sources) + 1)
        return [1.0, *(self.own_share / self._share_with(count) for count in counts)]

    def _share_with(self, n_sources: int) -> float:
        return self.own_share + self._source_share * n_sources

    def _intersection(self, sources: Sequence[Source]) -> tuple[Intersection, CombinedTest]:
        share = self._share_with(len(sources))
        test = CombinedTest(sources, self._source_share / share)
        return Intersection(test, share * self._problem.alpha, self._own, self._own_level), test

    def _search(self) -> None:
        """Find the family, or else leave out at least one source."""
        if len(self.deciding) == 1 and self._is_sure_to_reach_limit(self.deciding[0]):
            self.left_out.append(LeftOut(self.deciding[0], Reason.LIMIT))
            return
        family, test = self._intersection(self.deciding)
        try:
            self.family = family if family.search() else None
        except SearchLimitError:
            costliest = max(self.deciding, key=test.work_by_source.__getitem__)
            self.left_out.append(LeftOut(costliest, Reason.LIMIT))
            return
        if self.family is None:
            alone = [LeftOut(s, Reason.FAILS_ALONE) for s in self.deciding if self._fails_alone(s)]
            self.left_out += alone or [LeftOut(s, Reason.FAILS_TOGETHER) for s in self.deciding]

    def _is_sure_to_reach_limit(self, source: Source) -> bool:
        """Spare a search that could only end at `max_work`, as with one edge among many variables.

        If the method leaves w untested variables in any order, every subset of them is reached.
        """
        own = self._own
        if not isinstance(own, PartialOrder) or own.rules.orders is not None:
            return False
        before, is_tested = own.precedences(self._own_level), source.is_tested.any(axis=1)
        is_free = ~is_tested & ~(before & is_tested).any(axis=1)
        # Variables with equally many predecessors do not precede each other.
        w = int(np.bincount(before[is_free].sum(axis=1)).max(initial=0))
        one_step = source.work(np.zeros((1, own.d), bool), np.eye(1, own.d, dtype=bool))
        return one_step * w * 2.0 ** (w - 1) > own.limits.work

    def _fails_alone(self, source: Source) -> bool:
        with suppress(SearchLimitError):
            return len(self.deciding) == 1 or self._intersection([source])[0].search() is None
        return False

    def _check_in_one_ordering(self, source: Source) -> None:
        problem = self._problem
        candidates = problem.rules.orders
        order = np.argsort(problem.known.sum(axis=1)) if candidates is None else candidates[0]
        places = np.argsort(order)[None]
        work = sum(source.work(places < size, places == size) for size in range(len(order)))
        if work > problem.limits.work:
            self.left_out.append(LeftOut(source, Reason.LIMIT))
        elif (failures := failures_along(source, order, STRICT_LEVEL)).any():
            self.left_out.append(LeftOut(source, Reason.FAILS_ALONE, failures))

    def _message(self, left_out: LeftOut) -> str:
        source, reason, failures = left_out
        if reason is Reason.LIMIT:
            return (
                "The tests would pass max_work or max_memory, so the regions do "
                f"without {source.subject}. They keep their level, but can be wider. Raise those "
                "limits, state more of the order, or pass upstream variables as covariates."
            )
        if reason is Reason.FAILS_TOGETHER:
            subjects = (one.source.subject for one in self.left_out if one.reason is reason)
            return (
                f"No ordering agrees with {' and '.join(subjects)} together, so the regions leave "
                "them all out. The data contradict at least one. Try each by itself."
            )
        if failures is not None:
            return source.describe_contradiction(lambda: failures)
        level = self._source_share * self._problem.alpha
        search = partial(fewest_failures, source, level, self._own, self._own_level)
        or_method = (
            " Only the orderings that the method keeps were tried, so its assumption about the "
            "errors may be at fault instead, and the regions still rest on that. The method "
            "jaxci.Robust(math.inf) makes no such assumption."
        )
        return source.describe_contradiction(search) + or_method * bool(self._own_level)
