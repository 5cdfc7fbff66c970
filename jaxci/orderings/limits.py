"""The limits on a search."""

from dataclasses import dataclass

from jaxci.options import check_count

MAX_VARIABLES = 128
MAX_WORK = 2_000_000
MAX_MEMORY = 1_500_000_000
ADVICE = (
    "Use method 'robust', which lists no orderings; or give tiers or other knowledge of the order "
    "(jaxci.Knowledge), pass upstream variables as covariates, or drop variables that are "
    "downstream of those that matter"
)


@dataclass(frozen=True)
class Limits:
    """The user's `max_work` and `max_memory`.

    Work is limited for each answer. Its unit is about one fit of a total effect under one ordering.
    Memory is in bytes, and limits the lattice.
    """

    work: int = MAX_WORK
    memory: int = MAX_MEMORY

    def __post_init__(self) -> None:
        object.__setattr__(self, "work", check_count(self.work, "max_work"))
        object.__setattr__(self, "memory", check_count(self.memory, "max_memory"))
