"""All 90 ordered pairs of the Sachs data, against the consensus graph."""

import itertools
import warnings
from collections.abc import Hashable, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

import jaxci
from benchmarks import page
from benchmarks.paper import drawing
from benchmarks.paper.experiment import NAMES, OURS, Effort, Experiment
from benchmarks.paper.published import SACHS_COVERED, SACHS_UNDECIDED
from jaxci.sample.building import from_table
from jaxci.study.rivals import bootstrap_regions

Pair = tuple[Hashable, Hashable]
_LITERATURE_EDGES = [("PIP3", "Akt"), ("Plcg", "PKC"), ("PIP2", "PKC")]


def sachs(experiment: Experiment) -> dict[str, str]:
    """Count the regions that contain the reference effect, and draw those of the edges."""
    data, graph = jaxci.datasets.sachs(), jaxci.datasets.sachs_graph()
    regions = _all_regions(data, experiment.effort)
    pairs = list(regions["lrt"])
    fitted = {pair: reference_effect(data, graph, pair) for pair in pairs}
    references = [
        fitted,
        {pair: reference_effect(data, graph + _LITERATURE_EDGES, pair) for pair in pairs},
        {pair: fitted[pair] if _has_path(graph, *pair) else 0.0 for pair in pairs},
    ]

    header = ["method", "paper: covered", "covered, 17 edges", "covered, 20 edges"]
    header += ["covered, 17 edges, 0 without a path", "zero and other values", "mean width"]
    header += ["conservative regions"]
    rows = []
    for method, found in regions.items():
        undecided = sum(r.includes_zero and bool(r.intervals) for r in found.values())
        printed = f" ({SACHS_UNDECIDED[method]})" if method in SACHS_UNDECIDED else ""
        covered = [sum(truth[pair] in found[pair] for pair in pairs) for truth in references]
        width = f"{np.mean([region.width for region in found.values()]):.3f}"
        row = [NAMES[method], SACHS_COVERED.get(method, ""), *covered, f"{undecided}{printed}"]
        rows.append([*row, width, sum(not region.exact for region in found.values())])

    edges = {edge: fitted[edge] for edge in graph if "PKA" not in edge}
    _draw({m: found for m, found in regions.items() if m != "slrt"}, edges, experiment.output)
    return {"sachs": page.table(header, rows)}


def reference_effect(data: pd.DataFrame, graph: Sequence[Pair], pair: Pair) -> float:
    """Return the cause's coefficient when the effect is regressed on it, its parents and PKA."""
    cause, effect = pair
    adjustment = {parent for parent, child in graph if child == cause} | {"PKA"}
    if effect in adjustment:
        return 0.0
    columns = [cause, *(name for name in data if name in adjustment)]
    design = np.column_stack([data[columns], np.ones(len(data))])
    return float(np.linalg.lstsq(design, data[effect])[0][0])


def _draw(
    regions: dict[str, dict[Pair, jaxci.Region]], references: dict[Pair, float], output: Path
) -> None:
    figure, axes = drawing.panels(4, 3, sharey=True)
    figure.set_size_inches(11, 8)
    colours = [drawing.colour(method) for method in regions]
    key = {}
    for ax, (edge, reference) in zip(axes.flat, references.items(), strict=False):
        jaxci.plot_forest({NAMES[method]: found[edge] for method, found in regions.items()}, ax)
        legend = ax.get_legend()
        key |= dict(zip((t.get_text() for t in legend.texts), legend.legend_handles, strict=True))
        legend.remove()
        # Each method keeps the colour that it has in the study's other figures.
        for line in ax.lines:
            rows = set(np.ravel(line.get_ydata()))
            if len(rows) == 1 and line.get_gid() in (None, "interval", "conservative interval"):
                line.set_color(colours[int(rows.pop())])
        key["reference effect"] = ax.axvline(reference, color="black", linewidth=1.4, ls="--")
        ax.locator_params(axis="x", nbins=5, steps=[1, 2, 5, 10])
        ax.set_xlabel("")
    for ax in axes.flat[len(references) :]:
        ax.set_axis_off()
    axes[-1, 1].legend(key.values(), key, loc="center", ncols=2, frameon=False)
    title = (
        "Sachs data: 95% regions for the total effects along the ten consensus edges without PKA\n"
        "The data fail the check of equal error variances, so no region has a guarantee"
    )
    drawing.save(figure, output, "sachs", title, legend=False)


def _has_path(graph: Sequence[Pair], start: Hashable, end: Hashable) -> bool:
    return start == end or any(_has_path(graph, b, end) for a, b in graph if a == start)


def _all_regions(data: pd.DataFrame, effort: Effort) -> dict[str, dict[Pair, jaxci.Region]]:
    regions = {}
    with warnings.catch_warnings():
        # These data fail the check of equal variances, and the page says so.
        warnings.simplefilter("ignore", jaxci.AssumptionWarning)
        warnings.simplefilter("ignore", jaxci.SearchLimitWarning)
        for method in OURS:
            # The split LRT uses all the work that it is given here, so a quick run gives it little.
            limit = {"max_work": effort.sachs_split_work} if method == "slrt" else {}
            regions[method] = dict(jaxci.fit(data, method, covariates=["PKA"], **limit).regions())
    sample = from_table(data, covariates=["PKA"])
    pairs = list(itertools.permutations(range(sample.d), 2))
    for learner in ("gds", "lingam"):
        found = bootstrap_regions(
            sample, pairs, learner, effort.sachs_resamples, seed=0, alpha=0.05
        )
        regions[f"bootstrap_{learner}"] = {(r.cause, r.effect): r for r in found}
    return regions
