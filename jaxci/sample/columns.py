"""Variables of several columns: a category is its indicators, and a curved variable is a spline.

Each variable keeps one column at its own index: its values, or its first contrast. The further
columns follow all of those. A variable's columns enter and leave an adjustment set together.
"""

from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import qr

from jaxci import text
from jaxci.errors import DataError
from jaxci.names import listing
from jaxci.precision import AGREEMENT
from jaxci.sample.table import Table

Pair = tuple[int, int]


class Columns(NamedTuple):
    """Which variable each column belongs to. In a pair, the cause is the index of a column."""

    owner: tuple[int, ...] = ()  # empty if each variable has just one column
    contrasts: Mapping[Hashable, int] = {}  # the columns of the causes such as "arm=B"
    references: Mapping[Hashable, Hashable] = {}  # each category's first level
    curved: tuple[Hashable, ...] = ()  # the variables and covariates that have a spline

    def variables_of(self, pair: Pair) -> Pair:
        """Return the pair with its cause as the index of a variable."""
        return (self.owner[pair[0]], pair[1]) if self.owner else pair

    def of_sets(self, sets: np.ndarray, pair: Pair) -> np.ndarray:
        """Return adjustment sets as masks of columns. A contrast always has the other levels."""
        return sets[..., list(self.owner)] | self.other_levels(pair[0]) if self.owner else sets

    def as_variables(self, sets: np.ndarray, pair: Pair) -> np.ndarray:
        """Undo `of_sets`."""
        if not self.owner:
            return sets
        return np.asarray((sets & ~self.other_levels(pair[0]))[..., : max(self.owner) + 1])

    def of_order(self, before: np.ndarray, pair: Pair) -> np.ndarray:
        """Return precedences among the columns. Those of one variable precede one another."""
        if not self.owner:
            return before
        owner = np.array(self.owner)
        cause, effect = pair
        own = np.isin(owner, owner[list(pair)])
        found = before[owner][:, owner] | ((owner[:, None] == owner) & ~own)
        np.fill_diagonal(found, False)
        # The cause and the effect enter as themselves, so their splines come last.
        levels = self.other_levels(cause)
        found[cause, levels] = True
        own[[cause, effect]] = False
        found[own & ~levels, effect] = True
        return np.asarray(found)

    def other_levels(self, cause: int) -> np.ndarray:
        """Return the mask of the other indicators of a contrast's category."""
        if not self.owner:
            return np.array(False)
        columns = np.arange(len(self.owner))
        is_contrast = cause in self.contrasts.values()
        return np.asarray(
            is_contrast & np.equal(self.owner, self.owner[cause]) & (columns != cause)
        )


def expand(
    table: Table, rows: np.ndarray | slice, n: int, d: int, curved: Sequence[Hashable]
) -> tuple[Table, Columns]:
    """Add the further columns to a table whose last `d` are the variables, for `n` rows a copy."""
    if not curved and not table.level_names:
        return table, Columns()
    fixed = len(table.labels) - d
    contrasts: dict[Hashable, int] = {}
    references = {}
    owner = list(range(d))
    further = []  # of covariates, and then of variables
    values = table.values.copy(order="F")
    for k, label in enumerate(table.labels):
        column = table.values[:, k]
        if label in curved:
            if table.categorical[k] or label in table.level_names:
                raise ValueError(f"{label!r} is a category, so it needs no curve.")
            further.append((k, _spline(column, rows, n, label)))
        elif label in table.level_names:
            present = np.unique(column[rows]).astype(int)
            if len(present) < 2:
                raise DataError(f"Constant column: {label!r}. All rows in use have one level.")
            reference, *others = (table.level_names[label][level] for level in present)
            references[label] = reference
            places = [k - fixed, *range(len(owner), len(owner) + len(others) - 1)]
            contrasts.update(zip((f"{label}={level}" for level in others), places, strict=True))
            values[:, k] = column == present[1]
            further.append((k, column[:, None] == present[2:]))
        else:
            continue
        owner += [k - fixed] * further[-1][1].shape[1] * (k >= fixed)
    taken = [name for name in contrasts if name in table.labels]
    if taken:
        raise DataError(
            f"The column {listing(taken)} has the name of a category's level. Rename it."
        )

    origin = np.array([*range(len(table.labels)), *(k for k, more in further for _ in more.T)])
    is_further = np.arange(len(origin)) >= len(table.labels)
    order = np.lexsort((is_further, origin >= fixed))
    wide = table.take(origin[order].tolist())
    wide.values[:] = np.hstack([values, *(more for _, more in further)])[:, order]
    # Like an indicator, a covariate's spline term is dropped where other covariates determine it.
    wide.categorical[(is_further & (origin < fixed))[order]] = True
    is_plain = len(owner) == d and not contrasts
    return wide, Columns(() if is_plain else tuple(owner), contrasts, references, tuple(curved))


def describe(columns: Columns) -> list[tuple[str, str]]:
    """Return what a model's summary says of the categories and the curves."""
    categories = [
        f"{text.name(name)}, against {text.name(level)}"
        for name, level in columns.references.items()
    ]
    facts = {"categories": "; ".join(categories), "curved": text.names(columns.curved)}
    return [fact for fact in facts.items() if fact[1]]


def _spline(column: np.ndarray, rows: np.ndarray | slice, n: int, label: Hashable) -> np.ndarray:
    """Return what a cubic spline adds to a straight line. The knots lie at quantiles.

    What a spline misses is a bias, which must shrink as the standard error does. So it has four
    degrees of freedom up to about 1,000 rows, five up to 3,000, and ten at 100,000.
    """
    from scipy.interpolate import BSpline  # slow to import, and needed only here

    values = column[rows]
    low, high = values.min(), values.max()
    if not ((low < values) & (values < high)).any():
        raise DataError(f"{label!r} has at most two values, so it cannot be curved.")
    inner = np.unique(np.quantile(values, np.linspace(0, 1, max(int(n**0.2), 3))))
    knots = np.concatenate([[low] * 4, inner[(low < inner) & (inner < high)], [high] * 4])
    # The first two basis functions are what the intercept and the line stand for.
    inside = np.clip(np.nan_to_num(column, nan=low), low, high)
    terms = BSpline.design_matrix(inside, knots, 3).toarray()[:, 2:]
    # Few distinct values leave fewer terms that differ.
    line = np.linalg.qr(np.column_stack([np.ones(len(values)), values - low]))[0]
    triangle, by_size = qr(terms[rows] - line @ (line.T @ terms[rows]), mode="r", pivoting=True)
    sizes = np.abs(np.diagonal(triangle))
    return np.asarray(terms[:, np.sort(by_size[: len(sizes)][sizes > AGREEMENT * sizes[0]])])
