"""The estimator that suits the rows and the options of `fit`."""

from jaxci.estimators.base import Estimator
from jaxci.estimators.classical import Classical
from jaxci.estimators.imputations import Pooled
from jaxci.estimators.losses import CheckedLoss
from jaxci.estimators.m_estimator import MEstimator
from jaxci.estimators.sandwich import Sandwich
from jaxci.estimators.two_way import TwoWay
from jaxci.sample.sample import Sample


def estimator_for(sample: Sample, loss: CheckedLoss | None) -> Estimator:
    """Return the estimator for errors of any distribution. Without rows it is the classical one."""
    if sample.table is None:
        return Classical(sample)
    parts = []
    for copy in sample.copies or [sample]:
        one_way = Sandwich(copy) if loss is None else MEstimator(copy, loss)
        parts.append(one_way if copy.design.second is None else TwoWay(one_way))
    return parts[0] if len(parts) == 1 else Pooled(parts)
