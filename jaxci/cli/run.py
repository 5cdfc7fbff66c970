"""The command's steps: read, fit, and report."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import jaxci
from jaxci.cli import report, terminal
from jaxci.cli.arguments import Options
from jaxci.cli.data import Data, load_data
from jaxci.cli.knowledge import gather_knowledge
from jaxci.files import tetrad
from jaxci.methods import Robust
from jaxci.model import Model
from jaxci.results.regions import Regions
from jaxci.results.sensitivity import Sensitivity
from jaxci.targets import DirectEffect, MediatedEffect


def run(options: Options) -> None:
    """Do what the options ask."""
    if options.plot is not None:
        report.check_plot(options.plot, [options.file, options.knowledge])
    knowledge_text = None if options.knowledge is None else tetrad.read_text(options.knowledge)
    data = load_data(options, knowledge_text)
    covariates = [data.label(name) for name in dict.fromkeys(options.covariates)]
    design: dict[str, Any] = {key: data.label(name) for key, name in options.design.items()}
    unordered = [label for label in design.values() if label not in covariates]
    knowledge = gather_knowledge(options, knowledge_text, data, covariates, unordered)
    pairs = _pairs(options, data, [*covariates, *unordered])

    method = options.method if options.variance_ratio is None else Robust(options.variance_ratio)
    shared = method, options.alpha, covariates
    if data.n is None:
        model = jaxci.fit(
            data.frame, *shared, knowledge=knowledge, missing=options.missing, **design
        )
    else:
        model = jaxci.fit_covariance(data.frame, data.n, *shared, knowledge=knowledge)

    if pairs and (options.direct or options.through):
        mediators = [data.label(name) for name in options.through]
        target = MediatedEffect(*pairs[0], mediators) if mediators else DirectEffect(*pairs[0])
        regions = Regions([model.target_region(target)])
    else:
        regions = model.regions(pairs, simultaneous=options.simultaneous)
    pair = next(iter(regions))
    reports: dict[str, report.Report] = {}
    if options.adjustments:
        reports["adjustments"] = model.adjustments(*pair)
    if options.confounding:
        reports["confounding"] = model.confounding(*pair)
    if options.sensitivity:
        reports["sensitivity"] = _sensitivity(model, *pair)
    findings = report.Findings(model, covariates, design, knowledge, regions, reports)

    if options.plot is not None:  # first, so that a closed pipe does not cost the plot
        report.save_plot(findings, options.plot)
    if options.format == "csv":
        terminal.emit(report.as_csv(findings))
    elif options.format == "json":
        terminal.emit(report.as_json(findings))
    else:
        terminal.show(report.as_text(findings))


def _pairs(
    options: Options, data: Data, others: list[Hashable]
) -> list[tuple[Hashable, Hashable]] | None:
    if options.cause is None and options.effect is None:
        return None
    variables = [label for label in data.labels if label not in others]
    causes = variables if options.cause is None else [data.label(options.cause)]
    effects = variables if options.effect is None else [data.label(options.effect)]
    # A pair that was given in full goes to the model as it is, which says what is wrong with it.
    given = options.cause is not None and options.effect is not None
    return [(cause, effect) for cause in causes for effect in effects if given or cause != effect]


def _sensitivity(model: Model, cause: Hashable, effect: Hashable) -> Sensitivity:
    """Return the sensitivity at the usual ratios, and at the user's own."""
    usual = model.sensitivity(cause, effect)
    if not isinstance(model.method, Robust) or model.method.variance_ratio in usual.regions:
        return usual
    own = model.sensitivity(cause, effect, [model.method.variance_ratio])
    regions = dict(sorted({**usual.regions, **own.regions}.items()))
    return replace(usual, regions=regions, rejected=usual.rejected | own.rejected)
