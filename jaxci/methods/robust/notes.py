"""What a robust model's summary says of its assumptions and its standard errors."""

import math
from collections.abc import Iterator

import numpy as np

from jaxci import text
from jaxci.knowledge.rules import Rules
from jaxci.methods.robust.total_effect import TotalEffects
from jaxci.methods.robust.unit_terms import leverage_power


def on_the_order(ratio: float, rejected: bool, share: float) -> Iterator[str]:
    """Say what the first stage assumes, and what it costs."""
    if math.isinf(ratio):
        yield "assumes nothing of the error variances, so only knowledge gives an order"
    elif rejected:
        yield f"the data reject a variance ratio of {text.ratio(ratio)}, so it is not used"
    elif ratio == 1:
        yield "assumes equal error variances"
    else:
        yield f"assumes error variances within a ratio of {text.ratio(ratio)}"
    if share:
        yield f"{share:.0%} of alpha is spent on the order"


def on_the_errors(effects: TotalEffects, before: np.ndarray) -> Iterator[str]:
    """Name the standard errors, and say if some pair needs the safeguard for unlisted sets."""
    sample = effects.sandwich.sample
    if sample.table is None:
        yield "without rows, assumes Gaussian tails (kurtosis 3) and homoscedastic errors"
        return
    if sample.clusters is not None:
        yield "standard errors are by the cluster jackknife (CR3)"
    elif leverage_power(sample) == 2:
        yield "standard errors are HC3, since the weights are very uneven"
    else:
        yield "standard errors are HC2" + ", or classical if wider" * sample.is_simple
    if _some_sets_are_unlisted(effects, before):
        yield (
            f"some pairs have more than {effects.most_listed:,} adjustment sets; the standard "
            "errors of those that are not examined rest on a safeguard that is simulated, not "
            "proved"
        )


def on_the_knowledge(rules: Rules) -> Iterator[str]:
    """Say which part of the knowledge total effects leave unused."""
    if rules.graphs is not None:
        yield "total effects use only the ancestors that all candidate graphs share"
    elif rules.orders is not None and not rules.single:
        yield "total effects use only the precedences that all candidate orderings share"
    if rules.forbidden is not None:
        yield "total effects leave the forbidden edges unused; other targets use them"


def _some_sets_are_unlisted(effects: TotalEffects, before: np.ndarray) -> bool:
    # An open variable is unrelated to the cause, and does not follow the effect. The count has the
    # cause as a row and the effect as a column, and k such variables give at most 2^k sets.
    unrelated = (~before & ~before.T).astype(float)
    may_be_many = unrelated @ ~before - 1 > math.log2(effects.most_listed)
    np.fill_diagonal(may_be_many, False)
    return not all(effects.are_listed(before, (i, j)) for i, j in np.argwhere(may_be_many))
