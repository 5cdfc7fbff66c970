"""The knowledge of the command's flags and of its knowledge file, as one `Knowledge`."""

from collections.abc import Collection, Hashable

from jaxci.cli.arguments import Options
from jaxci.cli.data import Data
from jaxci.files import tetrad
from jaxci.knowledge.stated import Knowledge, stated_precedences, tier_precedences


def gather_knowledge(
    options: Options,
    file_text: str | None,
    data: Data,
    covariates: Collection[Hashable],
    design: Collection[Hashable],
) -> Knowledge:
    """Return all that the user has stated about the variables.

    `design` holds the columns of the clusters and the weights, which have no place in the order.
    """

    def labelled(groups: list[list[str]]) -> list[list[Hashable]]:
        return [[data.label(name) for name in group] for group in groups]

    in_file = Knowledge() if file_text is None else tetrad.parse(file_text, data.labels)
    tiers = labelled(options.tiers)
    before = [*in_file.before, *((a, b) for a, b in labelled(options.before))]
    forbidden = [*in_file.forbidden, *((a, b) for a, b in labelled(options.forbid))]
    if tiers:  # two lists of tiers say nothing about each other, so one of them becomes pairs
        before += tier_precedences(in_file.tiers)
    stated = Knowledge(
        tiers=tiers or in_file.tiers,
        before=list(dict.fromkeys(before)),
        forbidden=list(dict.fromkeys(forbidden)),
    )
    return _without(stated, covariates, design)


def _without(
    knowledge: Knowledge, covariates: Collection[Hashable], design: Collection[Hashable]
) -> Knowledge:
    """Drop what is said of the design, and of the covariates, which come before all variables."""
    others = {*covariates, *design}
    for earlier, later in stated_precedences(knowledge):
        if later in covariates and earlier not in others:
            raise ValueError(
                f"The knowledge puts {earlier!r} before {later!r}, but a covariate is upstream of "
                "all the variables. Make both of them covariates, or neither."
            )
    tiers = [[name for name in tier if name not in others] for tier in knowledge.tiers]
    return Knowledge(
        tiers=[tier for tier in tiers if tier],
        before=[pair for pair in knowledge.before if set(pair).isdisjoint(others)],
        forbidden=[pair for pair in knowledge.forbidden if set(pair).isdisjoint(others)],
    )
