"""The methods, one a file. Those that are a limit on the RSS share rss_limit/, and the two-stage
ones share engine/.
"""

import inspect
from collections.abc import Iterable
from dataclasses import replace

from jaxci.checks.covariates import warn_about_codes
from jaxci.errors import AssumptionWarning, warn
from jaxci.inference.analysis import Analysis
from jaxci.inference.constraints import bind_constraints
from jaxci.inference.likelihood_ratio.contradiction import explain_contradiction
from jaxci.inference.problem import Problem
from jaxci.inference.two_stage.combiner import Combiner
from jaxci.inference.two_stage.constrained import ConstrainedTwoStage
from jaxci.methods.lrt import LRT
from jaxci.methods.method import Method
from jaxci.methods.non_gaussian import NonGaussian
from jaxci.methods.partial import PartialLRT
from jaxci.methods.robust import Robust
from jaxci.methods.slrt import SplitLRT
from jaxci.methods.two_stage import TwoStage
from jaxci.names import position

_BUILT_IN = (LRT, SplitLRT, TwoStage, PartialLRT, Robust, NonGaussian)
METHODS: dict[str, type[Method]] = {method.name: method for method in _BUILT_IN}
_OF_THE_DESIGN = "it assumes independent rows of equal weight. Use method 'robust'"
_OF_THE_ORDER = (
    "its test of the order needs one table of straight-line relations, with at most one way of "
    "clustering. Use the method jaxci.Robust(math.inf), and give tiers"
)
_REASONS = {
    "cluster": _OF_THE_DESIGN,
    "sample_weight": _OF_THE_DESIGN,
    "loss": "its test is one of least squares. Use method 'robust' or 'non_gaussian'",
}


def as_method(method: str | Method) -> Method:
    """Return the object for a method's name, or the object itself."""
    if isinstance(method, type) and issubclass(method, Method):
        raise ValueError(f"Pass an instance, such as {method.__name__}(), and not the class.")
    if isinstance(method, Method):
        _check_subclass(method)
        return method
    if callable(getattr(method, "limit", None)):
        raise ValueError(f"A test of your own must subclass jaxci.Method; got {method!r}.")
    position(method, list(METHODS), "method")
    return METHODS[method]()


def analyse(method: Method, problem: Problem) -> Analysis:
    """Apply a method, and warn where the data speak against its assumptions."""
    method._check_columns(problem.sample)
    warn_about_codes(problem.sample)
    problem = replace(problem, constraints=bind_constraints(problem.rules, problem.sample))
    analysis = method._analyse(problem)
    if problem.constraints is not None and isinstance(analysis, Combiner):
        analysis = ConstrainedTwoStage(analysis)
    while analysis.rejects_knowledge():
        message, note = explain_contradiction(problem)
        warn(message, AssumptionWarning)
        assert problem.rules.weaker is not None
        rules = replace(problem.rules.weaker, description=f"{problem.rules.description}, {note}")
        problem = replace(problem, rules=rules, constraints=None)
        analysis = method._analyse(problem)
    analysis.warn_about_assumptions()
    return analysis


def offers(method: Method, option: str) -> bool:
    """Return whether the method can honour an option of `fit`."""
    return option in method._options()


def require_options(method: Method, options: Iterable[str]) -> None:
    """Refuse the options of `fit` that the method cannot honour."""
    for option in options:
        if not offers(method, option):
            ratio = " with a finite variance_ratio" * isinstance(method, Robust)
            reason = _REASONS.get(option, _OF_THE_ORDER)
            raise ValueError(
                f"The method {method.name!r}{ratio} does not offer {option}, since {reason}."
            )


def _check_subclass(method: Method) -> None:
    """Refuse a user's class that would fail later, be ignored, or pass for a built-in method."""
    label = type(method).__name__
    has_limit = getattr(method.limit, "__func__", None) is not Method.limit
    if isinstance(method, _BUILT_IN):
        if has_limit:
            raise ValueError(
                f"{label} extends a built-in method, which would ignore its limit. Subclass "
                "jaxci.Method itself."
            )
        return
    expected = "limit(self, best, n, d, dof, alpha), which returns the largest RSS that it accepts"
    if not has_limit:
        raise ValueError(f"{label} must define {expected}. See help(jaxci.Method).")
    try:
        inspect.signature(method.limit).bind("best", "n", "d", "dof", "alpha")
    except TypeError as error:
        raise ValueError(f"{label} must define {expected} ({error}).") from None
    if not isinstance(method.name, str) or not method.name.strip() or method.name in METHODS:
        raise ValueError(
            f"The name of {label} must be a string, and not that of a built-in method; got "
            f"{method.name!r}."
        )
