"""The orderings of one sample whose RSS is small enough to be accepted, which are *plausible*.

A test accepts an RSS up to a limit T. That limit is passed around as the *log threshold*
log(T / best RSS), which keeps its digits when T is close to the best RSS.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from jaxci.errors import SearchLimitError
from jaxci.knowledge.rules import Rules
from jaxci.linalg import ordered_factors
from jaxci.orderings.counting import count_paths
from jaxci.orderings.lattice import Lattice
from jaxci.orderings.limits import Limits
from jaxci.orderings.rss_lattice import build_lattice
from jaxci.orderings.structures import Structures, best_structures

# With a larger log threshold, the fits would come close to overflowing.
MAX_LOG_THRESHOLD = 40.0
# The p-value of an effect size outside the region needs orderings beyond the plausible ones. An
# upper bound on it does little harm, so that search gets only this much memory and work.
_TAIL_MEMORY = 150_000_000
TAIL_WORK = 250_000


class PlausibleOrderings:
    """The orderings whose RSS is at most ``best · exp(log_threshold(best))``."""

    def __init__(
        self,
        factor: np.ndarray,
        rules: Rules,
        limits: Limits,
        log_threshold: Callable[[float], float] = lambda _: 0.0,
    ) -> None:
        self.factor = factor
        self.rules = rules
        self.limits = limits
        self.lattice = build_lattice(
            factor, rules, lambda best: float(slack_at(best, log_threshold(best))), limits.memory
        )
        self.log_threshold = log_threshold(self.lattice.best)
        self._wider: dict[float, Lattice | None] = {}

    @cached_property
    def order(self) -> np.ndarray:
        """The best ordering."""
        return self.lattice.order_through()

    @cached_property
    def total_effects(self) -> np.ndarray:
        """The effects in the best ordering's complete graph; ``[j, i]`` is that of i on j."""
        lower = ordered_factors(self.factor, self.order)
        place = self.order.argsort()
        return (lower / np.diagonal(lower))[place][:, place] + 0.0  # no −0.0

    def best(self, count: int) -> Structures:
        """Return the `count` best structures in the lattice."""
        return list_best(self.lattice, self.rules, self.limits, count)

    def count(self, slack: float | None = None, *, quick: bool = False) -> tuple[int, int]:
        """Return bounds on the number of orderings within a slack, by default the lattice's."""
        slack = self.lattice.slack if slack is None else slack
        return count_within(self.lattice, slack, self.limits, quick)

    @property
    def tail_work(self) -> int:
        """The work that each of the wider lattices may take."""
        return min(self.limits.work, TAIL_WORK)

    def wider_lattices(self) -> Iterator[Lattice]:
        """Yield lattices with ever larger limits on the RSS, as long as they fit in memory."""
        log_threshold = max(self.log_threshold, 1e-12)
        for attempt in itertools.count():
            if log_threshold >= MAX_LOG_THRESHOLD:
                return
            # An excess is computed as a difference from the slack. To keep its digits, the slack
            # must not grow too fast.
            log_threshold = min(log_threshold * (2 if attempt < 2 else 4), log_threshold + 8)
            lattice = self.wider(log_threshold)
            if lattice is None:
                return
            yield lattice

    def wider(self, log_threshold: float) -> Lattice | None:
        """Return the lattice for a larger log threshold, or None if it needs too much memory."""
        if log_threshold not in self._wider:
            memory = min(self.limits.memory, _TAIL_MEMORY)
            limit = self.lattice.best + float(slack_at(self.lattice.best, log_threshold))
            try:
                lattice = build_lattice(self.factor, self.rules, lambda best: limit - best, memory)
            except SearchLimitError:
                lattice = None
            self._wider[log_threshold] = lattice
        return self._wider[log_threshold]


def reference_rss(factor: np.ndarray, rules: Rules, limits: Limits) -> float | None:
    """Return the best RSS without the order that knowledge of edges implies, if it implies any.

    Candidate graphs imply an order, and so do bounds that exclude zero. The best RSS under that
    order can be larger, and a test against it would accept more than without the knowledge. Such a
    test is still valid, so None is also returned if the search needs too much memory.
    """
    stated = rules.stated_order()
    if rules.single or rules.has_order_of(stated):
        return None
    try:
        limits = replace(limits, memory=min(limits.memory, _TAIL_MEMORY))
        return PlausibleOrderings(factor, stated, limits).lattice.best
    except SearchLimitError:
        return None


def list_best(lattice: Lattice, rules: Rules, limits: Limits, count: int) -> Structures:
    """Return the `count` best structures in a lattice, if they fit in memory."""
    if count * lattice.d**2 > limits.memory // 4:
        count = min(count, count_within(lattice, lattice.slack, limits, quick=False)[1])
    if count * lattice.d**2 > limits.memory // 4:
        raise SearchLimitError(
            f"A list of {count:,} orderings would pass max_memory. Ask for fewer."
        )
    return best_structures(lattice, rules, count)


def count_within(lattice: Lattice, slack: float, limits: Limits, quick: bool) -> tuple[int, int]:
    """Return bounds on the number of orderings within a slack, as exactly as the limits allow."""
    entries = min(limits.work, limits.memory // 200) // (5 * lattice.d if quick else 1)
    return count_paths(lattice, slack, entries)


def slack_at(best: float | np.ndarray, log_threshold: float | np.ndarray) -> np.ndarray:
    """Return the slack T − best, given the log threshold log(T / best)."""
    return best * np.expm1(np.minimum(log_threshold, MAX_LOG_THRESHOLD))


def describe_count(least: int, most: int) -> str:
    """Return bounds on a count in words."""

    def spelled(count: int) -> str:
        return f"{count:,}" if count < 10**15 else f"about 10^{math.log10(count):.1f}"

    return spelled(most) if least == most else f"between {spelled(least)} and {spelled(most)}"
