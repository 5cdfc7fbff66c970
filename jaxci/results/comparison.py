"""`plot_forest`, which compares regions. This module orders and labels the plot's rows."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from jaxci import text
from jaxci.plots import canvas
from jaxci.plots.regions import plot_rows
from jaxci.results import wording
from jaxci.results.region import Region

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_ROWS = 1000


def plot_forest(regions: Iterable[Region] | Mapping[Any, Region], ax: Axes | None = None) -> Axes:
    """Draw regions one under another, to compare pairs, methods or both.

    An interval is drawn as a bar, an isolated zero as a disc, and the estimate as a diamond. A gap
    between two parts of a region is a dotted line with a cross. A conservative region is pale, and
    an unbounded one ends in an arrow.

    Parameters
    ----------
    regions
        Any iterable or mapping of regions. The regions of one pair are drawn together. The keys
        of a mapping label the rows, unless they are tuples such as ``(cause, effect)``.
    ax
        The matplotlib axes to draw on. By default those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import jaxci
    >>> model = jaxci.fit(jaxci.study.simulate(3, 1000, effect=True).data)
    >>> ax = jaxci.plot_forest([model.region(0, 1), model.region(1, 0)])
    """
    keys = list(regions) if isinstance(regions, Mapping) else []
    listed = list(regions.values() if isinstance(regions, Mapping) else regions)
    _check_regions(listed)
    listed, references = _without_reference_levels(listed)
    names = canvas.short_names([label for row in listed for label in (row.cause, row.effect)])
    subjects = [wording.subject(region, names) for region in listed]
    procedures = [wording.procedure(region) for region in listed]
    one_subject = len(set(subjects)) == 1
    one_procedure = len(set(procedures)) == 1

    # Whatever all rows have in common goes in the title. The rest goes in the rows' labels.
    title = ", ".join([subjects[0]] * one_subject + [procedures[0]] * one_procedure)
    order = list(range(len(listed)))
    if keys and not any(isinstance(key, tuple) for key in keys):
        labels = [text.name(key) for key in keys]
    else:
        labels = [
            subject if one_procedure else procedure if one_subject else f"{subject}, {procedure}"
            for subject, procedure in zip(subjects, procedures, strict=True)
        ]
        order.sort(key=lambda k: subjects.index(subjects[k]))
    targets = {region.target for region in listed}
    quantity = targets.pop() if len(targets) == 1 else "effect"
    return plot_rows(
        rows=[wording.forest_row(listed[k]) for k in order],
        labels=[labels[k] for k in order],
        groups=order if one_subject else [subjects[k] for k in order],
        title=title,
        quantity=text.name(quantity + references),
        ax=ax,
    )


def _without_reference_levels(regions: list[Region]) -> tuple[list[Region], str]:
    """Take a category's reference level out of the targets, so that the axis can name it once.

    Also return the text for the axis. Nothing changes if a category has several reference levels.
    """
    shortened, references = [], {}
    for region in regions:
        category, is_level, _ = str(region.cause).partition("=")
        target, against, level = region.target.partition(f" against {category}=")
        if is_level and against:
            references[against + level] = category
            region = replace(region, target=target)
        shortened.append(region)
    if len(set(references.values())) < len(references):
        return regions, ""
    return shortened, ",".join(references)


def _check_regions(regions: list[Region]) -> None:
    for row in regions:
        if not hasattr(row, "intervals"):
            raise TypeError(f"plot_forest takes regions, but got a {type(row).__name__}.")
    if not regions:
        raise ValueError("There are no regions to plot.")
    if len(regions) > _MAX_ROWS:
        raise ValueError(
            f"A forest plot has room for {_MAX_ROWS:,} regions, not {len(regions):,}. "
            "Choose some pairs, or plot the overview."
        )
