"""The command's steps: read, fit, and report."""

from collections.abc import Hashable
from dataclasses import replace

import jaxci
from jaxci.cli import report, terminal
from jaxci.cli.arguments import Options
from jaxci.cli.data import Data, load_data
from jaxci.cli.knowledge import gather_knowledge
from jaxci.files import tetrad
from jaxci.knowledge import Knowledge
from jaxci.methods import Robust, as_method
from jaxci.model import Model
from jaxci.results.sensitivity import Sensitivity


def run(options: Options) -> None:
    """Do what the options ask."""
    if options.plot is not None:
        report.check_plot(options.plot, [options.file, options.knowledge])
    knowledge_text = None if options.knowledge is None else tetrad.read_text(options.knowledge)
    data = load_data(options, knowledge_text)
    covariates = [data.label(name) for name in dict.fromkeys(options.covariates)]
    knowledge = gather_knowledge(options, knowledge_text, data, covariates)
    pairs = _pairs(options, data, covariates)

    model = _fit(options, data, covariates, knowledge)
    regions = model.regions(pairs, simultaneous=options.simultaneous)
    sensitivity = _sensitivity(model, *next(iter(regions))) if options.sensitivity else None
    findings = report.Findings(model, covariates, knowledge, regions, sensitivity)

    if options.plot is not None:  # first, so that a closed pipe does not cost the plot
        report.save_plot(findings, options.plot)
    if options.format == "csv":
        terminal.emit(report.as_csv(findings))
    elif options.format == "json":
        terminal.emit(report.as_json(findings))
    else:
        terminal.show(report.as_text(findings))


def _pairs(
    options: Options, data: Data, covariates: list[Hashable]
) -> list[tuple[Hashable, Hashable]] | None:
    if options.cause is None and options.effect is None:
        return None
    variables = [label for label in data.labels if label not in covariates]
    causes = variables if options.cause is None else [data.label(options.cause)]
    effects = variables if options.effect is None else [data.label(options.effect)]
    # A pair that was given in full goes to the model as it is, which says what is wrong with it.
    given = options.cause is not None and options.effect is not None
    return [(cause, effect) for cause in causes for effect in effects if given or cause != effect]


def _fit(options: Options, data: Data, covariates: list[Hashable], knowledge: Knowledge) -> Model:
    ratio = options.variance_ratio
    method = as_method(options.method) if ratio is None else Robust(ratio)
    alpha = options.alpha
    if data.n is not None:
        return jaxci.fit_covariance(
            data.frame, data.n, method, alpha, covariates, knowledge=knowledge
        )
    return jaxci.fit(
        data.frame, method, alpha, covariates, knowledge=knowledge, missing=options.missing
    )


def _sensitivity(model: Model, cause: Hashable, effect: Hashable) -> Sensitivity:
    """Return the sensitivity at the usual ratios, and at the user's own."""
    usual = model.sensitivity(cause, effect)
    if not isinstance(model.method, Robust) or model.method.variance_ratio in usual.regions:
        return usual
    own = model.sensitivity(cause, effect, [model.method.variance_ratio])
    regions = dict(sorted({**usual.regions, **own.regions}.items()))
    return replace(usual, regions=regions, rejected=usual.rejected | own.rejected)
