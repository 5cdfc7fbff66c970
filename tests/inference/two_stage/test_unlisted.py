"""Too many adjustment sets to list: what the search finds, and what it may claim."""

import math
import re

import numpy as np
import pandas as pd
import pytest

import jaxci
from jaxci import Knowledge, Robust
from jaxci.study import simulate
from tests.inference.two_stage import reference

pytestmark = pytest.mark.filterwarnings("ignore::jaxci.AssumptionWarning")
quiet = pytest.mark.filterwarnings("ignore::jaxci.SearchLimitWarning")
OPTIONS = {"method": Robust(math.inf), "knowledge": Knowledge(before=[(0, 1)])}


def factors(seed, open_variables=20, n=150):
    """Three heavy-tailed factors drive everything, so a few small sets have huge errors."""
    rng = np.random.default_rng(seed)

    def t(*shape):
        return rng.standard_t(3, shape)

    f = t(n, 3)
    z = f @ rng.normal(size=(3, open_variables)) + 0.3 * t(n, open_variables)
    x = f @ rng.normal(size=3) + 0.3 * t(n)
    y = 0.5 * x + f @ rng.normal(size=3) + 0.3 * t(n)
    return pd.DataFrame(np.column_stack([x, y, z]))


def interval(data, given):
    return reference.interval(data[1], reference.columns(data, [*sorted(given), 0]))


def plain_climb(values, side, given):
    """Move one variable at a time, by least squares written out, while the end moves outwards."""

    def reach(some):
        design = np.column_stack([np.ones(len(values)), values[:, [*sorted(some), 0]]])
        return side * reference.interval(values[:, 1], design)[side > 0]

    best = reach(given)
    while True:
        start = best
        for variable in range(2, values.shape[1]):
            if (found := reach(given ^ {variable})) > best:
                best, given = found, given ^ {variable}
        if best == start:
            return side * best


def test_a_small_set_with_a_huge_error_is_found_and_nothing_is_claimed():
    data = factors(20)
    model = jaxci.fit(data, **OPTIONS)
    with pytest.warns(jaxci.SearchLimitWarning, match="not proved.*could be too narrow") as caught:
        region = model.region(0, 1)
    assert re.search("72% .* given 2, 4, 5: the row 7", " ".join(str(w.message) for w in caught))
    assert interval(data, [2, 4, 6, 16, 18])[1] == pytest.approx(1.719, abs=1e-3)
    # Fitting all 2^20 sets gives these ends.
    np.testing.assert_allclose(region.intervals, [(-1.237617, 3.153273)], rtol=1e-6)
    assert 1.719 in region and not region.exact and region.gap == math.inf
    assert "not proved" in str(region) and "conservative" not in f"{region}{caught[-1].message}"
    with pytest.warns(jaxci.SearchLimitWarning, match="could be too small"):
        profile = model.profile(0, 1, [3.1, 4.0])
    assert profile.pvalue[0] >= 0.05 > profile.pvalue[1] and not profile.exact.any()


@quiet
@pytest.mark.parametrize(("seed", "size"), [(0, 20), (1, 20), (2, 30)])
@pytest.mark.slow
def test_no_independent_climb_leaves_the_region(seed, size):
    data = factors(seed, size)
    ((low, high),) = jaxci.fit(data, **OPTIONS).region(0, 1).intervals
    rng = np.random.default_rng(100 + seed)
    for share in np.linspace(0, 0.9, 10):
        start = {k for k in range(2, size + 2) if rng.random() < share}
        assert low - 1e-9 <= plain_climb(data.to_numpy(), -1, start)
        assert plain_climb(data.to_numpy(), 1, start) <= high + 1e-9


@quiet
@pytest.mark.parametrize("seed", range(6))
@pytest.mark.slow
def test_the_search_reaches_the_hull_of_the_list_under_every_design(seed):
    rng = np.random.default_rng(seed)
    data = factors(seed, 13)
    design = [{}, {"sample_weight": "e"}, {"cluster": "e"}][seed % 3]
    data = data.assign(e=rng.integers(1, 40, 150)) if design else data
    searched = jaxci.fit(data, **OPTIONS, **design)
    listed = jaxci.fit(data, **OPTIONS, **design, max_work=10**7)
    for share in (0, 0.05, 0.4):
        found, exact = (model.confounding(0, 1).region(share) for model in (searched, listed))
        ((low, high),), ((least, most),) = found.intervals, exact.intervals
        assert exact.exact and low <= least + 1e-9 and most - 1e-9 <= high


@quiet
@pytest.mark.parametrize("seed", range(3))
def test_more_confounding_never_narrows_a_region(seed):
    confounding = jaxci.fit(factors(seed, 30), **OPTIONS, max_work=200_000).confounding(0, 1)
    shares = np.append(0, np.geomspace(1e-4, 0.9, 40))
    for regions in (map(confounding.region, shares), (confounding.region(0.2, b) for b in shares)):
        low, high = np.transpose([region.intervals[0] for region in regions])
        assert (np.diff(low) <= 0).all() and (np.diff(high) >= 0).all()


def test_with_classical_errors_the_search_is_a_proof():
    cov = simulate(15, 200, seed=1).data.cov()
    listed = jaxci.fit_covariance(cov, 200, **OPTIONS, max_work=10**7).region(0, 1)
    searched = jaxci.fit_covariance(cov, 200, **OPTIONS).region(0, 1)
    assert searched.exact and searched.gap == 0
    np.testing.assert_allclose(searched.intervals, listed.intervals, rtol=1e-8)
    with pytest.warns(jaxci.SearchLimitWarning, match="conservative region, at most"):
        wider = jaxci.fit_covariance(cov, 200, **OPTIONS, max_work=50).region(0, 1)
    assert listed.width < wider.width <= listed.width * (1 + wider.gap)
