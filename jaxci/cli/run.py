"""The command's steps: read, fit, and report as text, CSV, JSON or a plot."""

import itertools
import math
from collections.abc import Hashable, Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import pandas as pd

import jaxci
from jaxci._version import __version__
from jaxci.cli.arguments import Options, as_flags
from jaxci.cli.inputs import Data, gather_interventions, gather_knowledge, load_data
from jaxci.files import tetrad
from jaxci.knowledge.stated import Knowledge
from jaxci.methods import Robust, default_reports
from jaxci.model import Model
from jaxci.plots import canvas
from jaxci.results import export
from jaxci.results.adjustments import Adjustments
from jaxci.results.confounding import Confounding
from jaxci.results.impulse_response import ImpulseResponse
from jaxci.results.regions import Regions
from jaxci.results.sensitivity import Sensitivity
from jaxci.targets import DirectEffect, MediatedEffect

_PLOT_FORMATS = (".png", ".pdf", ".svg")
_MAX_IN_FOREST = 20  # with more regions, the plot is an overview and not a forest plot

Report: TypeAlias = Adjustments | Confounding | ImpulseResponse | Sensitivity


def run(options: Options) -> str:
    """Do what the options ask, and return the output."""
    if options.plot is not None:
        _prepare_plot(options.plot, [options.file, options.knowledge])
    knowledge_text = None if options.knowledge is None else tetrad.read_text(options.knowledge)
    data = load_data(options, knowledge_text)
    covariates = [data.label(name) for name in dict.fromkeys(options.covariates)]
    design_columns = [
        data.label(name) for name in options.design if data.label(name) not in covariates
    ]
    knowledge = gather_knowledge(options, knowledge_text, data, covariates, design_columns)
    keywords = _fit_keywords(options, data)
    method = options.method if options.variance_ratio is None else Robust(options.variance_ratio)
    arguments = method, options.alpha, covariates
    if data.n is None:
        model = jaxci.fit(
            data.frame, *arguments, knowledge=knowledge, missing=options.missing, **keywords
        )
    else:
        model = jaxci.fit_covariance(data.frame, data.n, *arguments, knowledge=knowledge)

    pairs = _pairs(options, data, model)
    reports: dict[str, Report] = {}
    if pairs and options.horizons is not None:
        response = reports["impulse_response"] = model.impulse_response(
            *pairs[0], options.horizons, simultaneous=options.simultaneous
        )
        regions = Regions([response[0]] if 0 in response else [])
    elif pairs and (options.direct or options.through):
        mediators = [data.label(name) for name in options.through]
        target = MediatedEffect(*pairs[0], mediators) if mediators else DirectEffect(*pairs[0])
        regions = Regions([model.target_region(target)])
    else:
        regions = model.regions(pairs, simultaneous=options.simultaneous)
    pair = pairs[0] if pairs else next(iter(regions))
    if options.adjustments:
        reports["adjustments"] = model.adjustments(*pair)
    if options.confounding:
        reports["confounding"] = model.confounding(*pair)
    if options.sensitivity:
        reports["sensitivity"] = _sensitivity(model, *pair)
    findings = Findings(model, covariates, keywords, knowledge, regions, reports)

    if options.plot is not None:  # before the output, so that it is saved even if the pipe closes
        _save_plot(findings, options.plot)
    return {"text": _as_text, "csv": _as_csv, "json": _as_json}[options.format](findings)


def _fit_keywords(options: Options, data: Data) -> dict[str, Any]:
    """Return the further keywords of `fit` that the flags give."""
    clusters = [data.label(name) for name in dict.fromkeys(options.cluster)]
    keywords = {
        "cluster": clusters[0] if len(clusters) == 1 else clusters,
        "sample_weight": options.sample_weight and data.label(options.sample_weight),
        "imputation": options.imputation and data.label(options.imputation),
        "curved": [data.label(name) for name in options.curved],
        "loss": options.loss,
        "lags": options.lags,
        "condition": options.condition and data.label(options.condition),
        "intervened": options.condition and gather_interventions(options, data),
    }
    return {name: value for name, value in keywords.items() if value not in (None, [])}


def _pairs(options: Options, data: Data, model: Model) -> list[tuple[Hashable, Hashable]] | None:
    """Return the pairs that --cause and --effect select, or None for all pairs."""
    if not options.cause and not options.effect:
        return None
    all_pairs = model._pairs()
    texts = list(map(str, data.labels))
    causes = [
        name if "=" in name and name not in texts else data.label(name) for name in options.cause
    ]
    effects = [data.label(name) for name in options.effect]
    # A single pair is not filtered, so that the model can say what is wrong with it, if anything.
    if len(set(causes)) == len(set(effects)) == 1:
        return [(causes[0], effects[0])]
    causes = causes or [cause for cause, _ in all_pairs]
    possible_effects = [effect for _, effect in all_pairs]
    effects = effects or [name for name in model.variables if name in possible_effects]
    pairs = itertools.product(dict.fromkeys(causes), dict.fromkeys(effects))
    return [(cause, effect) for cause, effect in pairs if cause != effect]


def _sensitivity(model: Model, cause: Hashable, effect: Hashable) -> Sensitivity:
    """Return the sensitivity at the default variance ratios, and at that of --variance-ratio."""
    default = model.sensitivity(cause, effect)
    ratio = vars(model.method).get("variance_ratio")
    if ratio is None or ratio in default.regions:
        return default
    stated = model.sensitivity(cause, effect, [ratio])
    regions = dict(sorted({**default.regions, **stated.regions}.items()))
    return replace(default, regions=regions, rejected=default.rejected | stated.rejected)


class Findings(NamedTuple):
    """The results of one run, and the assumptions behind them."""

    model: Model
    covariates: list[Hashable]
    keywords: dict[str, Hashable]  # the further keywords of `fit`, such as `cluster`
    knowledge: Knowledge
    regions: Regions
    reports: dict[str, Report]  # from --horizons, --adjustments, --confounding and --sensitivity

    def includes(self, report: str) -> bool:
        """Whether the method reports its "check" or its "precedence" beside the regions."""
        if report == "precedence" and "condition" in self.keywords:
            return True
        return report in default_reports(self.model.method, has_loss="loss" in self.keywords)


def _as_text(findings: Findings) -> str:
    """Return the regions and then the assumptions, so that a long table does not hide those."""
    regions = findings.regions
    shown = next(iter(regions.values())) if len(regions) == 1 else regions
    notes: list[object] = list(findings.reports.values())
    if findings.includes("precedence"):
        notes.append(findings.model.precedence())
    notes.append(findings.model)
    # An impulse response's own table begins with the region.
    first = [] if "impulse_response" in findings.reports else [str(shown)]
    return "\n\n".join([*first, *(as_flags(str(note)) for note in notes)])


def _as_csv(findings: Findings) -> str:
    """Return the regions' table, or else the reports'. With several, a column names the report."""
    frames = {name: report.to_frame() for name, report in findings.reports.items()}
    if len(frames) > 1:
        return export.to_csv(pd.concat(frames, names=["table"]).reset_index("table"))
    return export.to_csv(next(iter(frames.values())) if frames else findings.regions.to_frame())


def _as_json(findings: Findings) -> str:
    """Return the results with all that is needed to repeat them."""
    model = findings.model
    knowledge = findings.knowledge
    context = {
        "version": __version__,
        "variables": model.variables,
        "covariates": findings.covariates,
        **findings.keywords,
        "n": model.n,
        "method": _method_settings(model),
        "knowledge": {name: getattr(knowledge, name) for name in ("tiers", "before", "forbidden")},
        "check": _check_as_dict(model) if findings.includes("check") else None,
    }
    if knowledge.bounds:
        context["bounds"] = [[*edge, *limits] for edge, limits in knowledge.bounds.items()]
    if findings.includes("precedence"):
        context["precedence"] = model.precedence().to_frame().to_dict("records")
    context |= {name: _report_as_dict(report) for name, report in findings.reports.items()}
    return export.to_json(findings.regions, context)


def _method_settings(model: Model) -> dict[str, object]:
    method = model.method
    settings: dict[str, Any] = {"name": method.name} | vars(method)
    # The split LRT's division of the rows is long, and the seed is enough to reproduce it.
    settings.pop("evaluate", None)
    if "variance_ratio" in settings:
        settings["variance_ratio"] = _json_ratio(settings["variance_ratio"])
    return settings


def _json_ratio(ratio: float) -> float | str:
    """Spell infinity as "inf". JSON has no such number, and null could be read as the default."""
    return "inf" if math.isinf(ratio) else ratio


def _check_as_dict(model: Model) -> dict[str, object]:
    check = model.check()
    return {"statistic": check.statistic, "pvalue": check.pvalue, "doubts": check.doubts}


def _report_as_dict(report: Report) -> dict[str, object]:
    if isinstance(report, Adjustments):
        return report._to_dict()
    if isinstance(report, ImpulseResponse):
        return {"regions": report._records()}
    if isinstance(report, Confounding):
        return {
            "robustness_value": report.robustness_value,
            "benchmarks": report.benchmarks.reset_index().to_dict("records"),
            "regions": report.to_frame().to_dict("records"),
        }
    regions = [
        {"variance_ratio": _json_ratio(ratio), "rejected": ratio in report.rejected}
        | region.to_dict()
        for ratio, region in report.regions.items()
    ]
    return {
        "least_ratio": _json_ratio(report.least_ratio),
        "breakdown": _json_ratio(report.breakdown),
        "regions": regions,
    }


def _prepare_plot(path: Path, inputs: Iterable[Path | None]) -> None:
    """Refuse a plot that cannot be saved, before the analysis takes any time."""
    if path.exists() and any(source and path.samefile(source) for source in inputs):
        raise ValueError(f"--plot {path} would overwrite the input. Choose another name.")
    if path.suffix.lower() not in _PLOT_FORMATS:
        raise ValueError(f"--plot {path} must end in one of {', '.join(_PLOT_FORMATS)}.")
    if not path.parent.is_dir():
        raise ValueError(f"--plot {path}: there is no folder {path.parent}.")
    canvas.pyplot().switch_backend("agg")  # a file needs no window


def _save_plot(findings: Findings, path: Path) -> None:
    """Draw the reports, one under another, or else the regions."""
    regions = findings.regions
    reports = findings.reports.values()
    if reports:
        for report, panel in zip(reports, canvas.panels(len(reports)), strict=True):
            ax = report.plot(panel)
    elif len(regions) == 1:
        ax = next(iter(regions.values())).plot()
    else:
        ax = regions.plot(kind="forest" if len(regions) <= _MAX_IN_FOREST else "overview")
    canvas.save(ax, path)
