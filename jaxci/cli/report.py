"""What the command found, as text, CSV, JSON or a plot."""

import math
from collections.abc import Hashable, Iterable
from pathlib import Path
from typing import NamedTuple, TypeAlias

import pandas as pd

from jaxci._version import __version__
from jaxci.cli.terminal import as_flags
from jaxci.knowledge.stated import Knowledge
from jaxci.methods import PartialLRT, Robust
from jaxci.model import Model
from jaxci.plots import canvas
from jaxci.results import export
from jaxci.results.adjustments import Adjustments
from jaxci.results.confounding import Confounding
from jaxci.results.regions import Regions
from jaxci.results.sensitivity import Sensitivity

_PLOT_FORMATS = (".png", ".pdf", ".svg")
_MOST_IN_FOREST = 20

Report: TypeAlias = Adjustments | Confounding | Sensitivity


class Findings(NamedTuple):
    """The results of one run, and the assumptions behind them."""

    model: Model
    covariates: list[Hashable]
    design: dict[str, Hashable]  # the columns given as `cluster` and `sample_weight`
    knowledge: Knowledge
    regions: Regions
    reports: dict[str, Report]  # what was asked of one pair beyond its region


def as_text(findings: Findings) -> str:
    """Return the regions and then the assumptions, which stay on the screen after a long table."""
    regions = findings.regions
    shown = next(iter(regions.values())) if len(regions) == 1 else regions
    notes: list[object] = list(findings.reports.values())
    if isinstance(findings.model.method, Robust):
        notes.append(findings.model.precedence())
    notes.append(findings.model)
    return "\n\n".join([str(shown), *(as_flags(str(note)) for note in notes)])


def as_csv(findings: Findings) -> str:
    """Return one row a pair, or the reports' rows. A first column tells several reports apart."""
    frames = {name: report.to_frame() for name, report in findings.reports.items()}
    if len(frames) > 1:
        return export.to_csv(pd.concat(frames, names=["table"]).reset_index("table"))
    return export.to_csv(next(iter(frames.values())) if frames else findings.regions.to_frame())


def as_json(findings: Findings) -> str:
    """Return the results with all that is needed to repeat them."""
    model = findings.model
    knowledge = findings.knowledge
    context = {
        "version": __version__,
        "variables": model.variables,
        "covariates": findings.covariates,
        **findings.design,
        "n": model.n,
        "method": _settings(model),
        "knowledge": {name: getattr(knowledge, name) for name in ("tiers", "before", "forbidden")},
        "check": _check(model),
    }
    if isinstance(model.method, Robust):
        context["precedence"] = model.precedence().to_frame().to_dict("records")
    context |= {name: _as_dict(report) for name, report in findings.reports.items()}
    return export.to_json(findings.regions, context)


def _settings(model: Model) -> dict[str, object]:
    method = model.method
    settings = {"name": method.name} | vars(method)
    # The split is one value a row, and the seed repeats it.
    settings.pop("evaluate", None)
    if isinstance(method, Robust):
        settings["variance_ratio"] = _ratio(method.variance_ratio)
    return settings


def _ratio(ratio: float) -> float | str:
    """JSON has no infinity, and null could be taken for the default."""
    return "inf" if math.isinf(ratio) else ratio


def _check(model: Model) -> dict[str, object] | None:
    """Return the test of equal error variances, if the method assumes them."""
    method = model.method
    if isinstance(method, PartialLRT) or (isinstance(method, Robust) and method.variance_ratio > 1):
        return None
    check = model.check()
    return {"statistic": check.statistic, "pvalue": check.pvalue, "doubts": check.doubts}


def _as_dict(report: Report) -> dict[str, object]:
    if isinstance(report, Adjustments):
        return report._to_dict()
    if isinstance(report, Confounding):
        return {
            "robustness_value": report.robustness_value,
            "benchmarks": report.benchmarks.reset_index().to_dict("records"),
            "regions": report.to_frame().to_dict("records"),
        }
    regions = [
        {"variance_ratio": _ratio(ratio), "rejected": ratio in report.rejected} | region.to_dict()
        for ratio, region in report.regions.items()
    ]
    return {
        "least_ratio": _ratio(report.least_ratio),
        "breakdown": _ratio(report.breakdown),
        "regions": regions,
    }


def check_plot(path: Path, inputs: Iterable[Path | None]) -> None:
    """Refuse a plot that cannot be saved, before the analysis takes any time."""
    if path.exists() and any(source and path.samefile(source) for source in inputs):
        raise ValueError(f"--plot {path} would overwrite the input. Choose another name.")
    if path.suffix.lower() not in _PLOT_FORMATS:
        raise ValueError(f"--plot {path} must end in one of {', '.join(_PLOT_FORMATS)}.")
    if not path.parent.is_dir():
        raise ValueError(f"--plot {path}: there is no folder {path.parent}.")
    canvas.pyplot().switch_backend("agg")  # a file needs no window


def save_plot(findings: Findings, path: Path) -> None:
    """Draw the reports, one under another, or else the regions."""
    regions = findings.regions
    reports = findings.reports.values()
    if reports:
        for report, panel in zip(reports, canvas.panels(len(reports)), strict=True):
            ax = report.plot(panel)
    elif len(regions) == 1:
        ax = next(iter(regions.values())).plot()
    else:
        ax = regions.plot(kind="forest" if len(regions) <= _MOST_IN_FOREST else "overview")
    canvas.save(ax, path)
