"""Choose the estimator from the sample's design and the options of `fit`."""

import numpy as np

from jaxci.estimators.base import Estimator
from jaxci.estimators.classical import Classical
from jaxci.estimators.loss_where_valid import LossWhereValid, VariableTypes
from jaxci.estimators.losses import CheckedLoss
from jaxci.estimators.m_estimator import MEstimator
from jaxci.estimators.rubins_rules import Pooled
from jaxci.estimators.sandwich import Sandwich
from jaxci.estimators.two_way import TwoWay
from jaxci.sample.sample import Sample


def estimator_for(sample: Sample, loss: CheckedLoss | None = None) -> Estimator:
    """Return an estimator that allows for errors of any distribution.

    That needs the rows. If only a covariance matrix was given, return the classical estimator.
    """
    if sample.table is None:
        return Classical(sample)
    by_imputation = []
    for copy in sample.copies or [sample]:
        one_way = Sandwich(copy) if loss is None else MEstimator(copy, loss)
        by_imputation.append(one_way if copy.design.second is None else TwoWay(one_way))
    return by_imputation[0] if len(by_imputation) == 1 else Pooled(by_imputation)


def with_loss_where_valid(sample: Sample, loss: CheckedLoss, before: np.ndarray) -> Estimator:
    """Return the estimator for a user's loss, given the known precedences."""
    return LossWhereValid(
        estimator_for(sample, loss), estimator_for(sample), VariableTypes.of(sample, before)
    )
