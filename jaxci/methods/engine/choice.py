"""The estimator that suits the rows and the options of `fit`."""

from jaxci.methods.base import Problem
from jaxci.methods.engine.composites import Pooled, TwoWay
from jaxci.methods.engine.estimators import Classical, Estimator
from jaxci.methods.engine.losses import MEstimator
from jaxci.methods.engine.sandwich import Sandwich


def estimator_for(problem: Problem) -> Estimator:
    """Return the estimator for errors of any distribution. Without rows it is the classical one."""
    sample = problem.sample
    if sample.table is None:
        return Classical(sample)
    parts = []
    for copy in sample.copies or [sample]:
        one_way = Sandwich(copy) if problem.loss is None else MEstimator(copy, problem.loss)
        parts.append(one_way if copy.design.second is None else TwoWay(one_way))
    return parts[0] if len(parts) == 1 else Pooled(parts)
