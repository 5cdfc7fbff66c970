"""The estimator that suits the rows and the options of `fit`."""

from jaxci.methods.base import Problem
from jaxci.methods.engine.estimators import Classical, Estimator
from jaxci.methods.engine.losses import MEstimator
from jaxci.methods.engine.sandwich import Sandwich


def estimator_for(problem: Problem) -> Estimator:
    """Return the estimator for errors of any distribution. Without rows it is the classical one."""
    sample = problem.sample
    if sample.table is None:
        return Classical(sample)
    return Sandwich(sample) if problem.loss is None else MEstimator(sample, problem.loss)
