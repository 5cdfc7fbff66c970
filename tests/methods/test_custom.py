"""A test that is defined outside the package, from public names alone."""

import math
from dataclasses import dataclass

import numpy as np
import pytest
from scipy import special

import jaxci
from jaxci.targets import DirectEffect, TotalEffect
from tests import brute
from tests.knowledge.test_knowledge import KINDS, N, rows, rows_for

pytestmark = pytest.mark.filterwarnings("ignore::jaxci.AssumptionWarning")
PSI = np.linspace(-0.5, 1, 7)


class Mine(jaxci.Method):
    def limit(self, best, n, d, dof, alpha):
        return best * math.exp(special.chdtri(dof, alpha) / (n * d))


@dataclass(frozen=True)
class Additive(jaxci.Method):
    """Its limit is no multiple of the best RSS, and its p-value has a closed form."""

    name = "additive"
    scale: float

    def limit(self, best, n, d, dof, alpha):
        return best - self.scale * math.log(alpha)


def stating(limit, base=jaxci.Method, **members):
    return type("Own", (base,), {"limit": limit, **members})()


@pytest.mark.parametrize("kind", [None, *KINDS])
def test_the_lrts_limit_gives_the_lrt(kind):
    knowledge = KINDS[kind][0] if kind else None
    own, lrt = (
        jaxci.fit(rows_for(kind, 0), method, knowledge=knowledge) for method in (Mine(), "lrt")
    )
    assert own.orders() == lrt.orders()
    brute.assert_same(own.region(0, 1), lrt.region(0, 1))
    brute.assert_same(*(model.target_region(DirectEffect(0, 1)) for model in (own, lrt)))
    found, expected = (model.profile(0, 1, PSI) for model in (own, lrt))
    np.testing.assert_allclose(found.pvalue, expected.pvalue, rtol=1e-7)
    np.testing.assert_allclose(found.critical, expected.critical)


def test_it_has_joint_regions_and_bonferronis_bound():
    own, lrt = (jaxci.fit(rows(0), method) for method in (Mine(), "lrt"))
    found, expected = (m.joint_region(TotalEffect(0, 1), DirectEffect(0, 1)) for m in (own, lrt))
    assert found.pvalue(0.4, 0.3) == pytest.approx(expected.pvalue(0.4, 0.3))
    together = own.regions([(0, 1), (1, 2)], simultaneous=True)
    brute.assert_same(together[0, 1], jaxci.fit(rows(0), alpha=0.025).region(0, 1))
    assert str(together[0, 1]).startswith("0 → 1, simultaneous 95% Mine")


def test_another_limit_against_brute_force():
    cov = brute.covariance(rows(1))
    graphs = brute.all_graphs(4)
    best = brute.best_rss(cov, graphs)
    limit = best - 0.03 * math.log(0.05)
    model = jaxci.fit_covariance(cov, N, Additive(0.03))
    brute.assert_region(model.region(0, 1), brute.total_effect_region(cov, 0, 1, limit, limit))
    least = min(brute.restricted_rss(cov, edges, 0, 1, 0.9) for edges in graphs if edges[1, 0])
    assert model.pvalue(0, 1, 0.9) == pytest.approx(math.exp((best - least) / 0.03), rel=1e-5)


def test_a_limit_with_steps_gives_the_level_at_the_step():
    def limit(self, best, n, d, dof, alpha):
        return math.inf if alpha <= 0.01 else best * (1.03 if alpha <= 0.1 else 1.0)

    model = jaxci.fit(rows(0), stating(limit))
    region = model.region(0, 1)
    end = region.intervals[-1][1]
    pvalues = model.profile(0, 1, [end - 0.01, end + 0.01]).pvalue
    np.testing.assert_allclose(pvalues, [0.1, 0.01], rtol=1e-6)


def test_it_runs_in_a_study():
    results = jaxci.study.run({"d": 4, "n": N}, [Mine(), "lrt"], replications=3, progress=False)
    widths = results.pivot(index="replication", columns="method", values="width")
    assert widths["lrt"].notna().all()
    np.testing.assert_allclose(widths["Mine"], widths["lrt"])


def test_the_built_in_methods_are_methods():
    kinds = jaxci.LRT, jaxci.SplitLRT, jaxci.TwoStage, jaxci.PartialLRT, jaxci.Robust
    assert all(isinstance(kind(), jaxci.Method) for kind in kinds)


@pytest.mark.parametrize(
    ("method", "message"),
    [
        (jaxci.Method(), "must define limit"),
        (Mine, "Pass an instance"),
        (stating(lambda self, best: best), r"limit\(self, best, n, d, dof, alpha\)"),
        (stating(3.0), "must define limit"),
        (stating(Mine.limit, object), "must subclass jaxci.Method"),
        (stating(Mine.limit, jaxci.LRT), "would ignore its limit"),
        (stating(Mine.limit, name="lrt"), "not that of a built-in"),
        (stating(lambda *_: None), "returns None"),
        (stating(lambda *_: math.nan), "returns nan"),
        (stating(lambda *_: [5.0, 6.0]), "one number"),
        (stating(lambda *_: 0.05), "rejects even the best fit"),
        (stating(lambda _, best, n, d, dof, alpha: 100 / best), "as best rises"),
        (stating(lambda _, best, n, d, dof, alpha: best + 1 / dof), "as dof rises"),
        (stating(lambda _, best, n, d, dof, alpha: best + alpha), "as alpha falls"),
    ],
)
def test_a_bad_subclass_is_refused(method, message):
    with pytest.raises(ValueError, match=message):
        jaxci.fit(rows(0), method)
