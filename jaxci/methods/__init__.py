"""The methods that `fit` takes, one in each file.

A method holds its settings, and its `_analyse` hands the problem to jaxci/inference/. lrt.py and
slrt.py are the paper's two tests, and partial.py is a later one by the same authors. two_stage.py,
robust.py and non_gaussian.py first test the orderings and then join t intervals. method.py has the
base class, which users subclass for a test of their own. Start with lrt.py.
"""

import inspect
from collections.abc import Iterable

from jaxci.methods.lrt import LRT
from jaxci.methods.method import EVIDENCE_OPTIONS, Method
from jaxci.methods.non_gaussian import NonGaussian
from jaxci.methods.partial import PartialLRT
from jaxci.methods.robust import Robust
from jaxci.methods.slrt import SplitLRT
from jaxci.methods.two_stage import TwoStage
from jaxci.names import position

_BUILT_IN = (LRT, SplitLRT, TwoStage, PartialLRT, Robust, NonGaussian)
METHODS: dict[str, type[Method]] = {method.name: method for method in _BUILT_IN}
# Why a method does not offer an option of `fit`.
_NEEDS_SIMPLE_SAMPLE = "it assumes independent rows of equal weight. Use method 'robust'"
_NEEDS_ONE_LINEAR_MODEL = (
    "its test of the order needs a linear model on one complete data set, with at most one way of "
    "clustering. Use the method jaxci.Robust(math.inf), and give tiers"
)
_NEEDS_TWO_STAGES = (
    "it does not test the orderings in a stage of their own. Use method 'two_stage', 'robust' or "
    "'non_gaussian'"
)
_REASONS = {
    **dict.fromkeys(EVIDENCE_OPTIONS, _NEEDS_TWO_STAGES),
    "cluster": _NEEDS_SIMPLE_SAMPLE,
    "sample_weight": _NEEDS_SIMPLE_SAMPLE,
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


def offers(method: Method, option: str) -> bool:
    """Return whether the method can honour an option of `fit`."""
    return option in method._options()


def default_reports(method: Method, has_loss: bool) -> set[str]:
    """Return which of the model's "check" and "precedence" belong beside the method's regions."""
    return method._default_reports(has_loss)


def require_options(method: Method, options: Iterable[str]) -> None:
    """Refuse the options of `fit` that the method cannot honour."""
    for option in options:
        if not offers(method, option):
            ratio = " with a finite variance_ratio" * isinstance(method, Robust)
            reason = _REASONS.get(option, _NEEDS_ONE_LINEAR_MODEL)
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
