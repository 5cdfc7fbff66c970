"""Tables with experiments, and the tests of a step by statsmodels, one regression at a time."""

import itertools
import math

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy import stats

import jaxci

UNBOUNDED = jaxci.Robust(math.inf)
METHODS = ["two_stage", "robust", UNBOUNDED, "non_gaussian"]
# w → x → y → v, and w → y.
NAMES = ["w", "x", "y", "v"]
WEIGHTS = np.array([[0, 0, 0, 0], [0.3, 0, 0, 0], [0.3, 0.5, 0, 0], [0, 0, 0.3, 0]])
ON_X = {"condition": "c", "intervened": {"none": [], "push": ["x"]}}


def table(shifts, rows=50, n=400, weights=WEIGHTS, seed=0):
    """Return control rows, and for each condition rows whose errors are shifted as given."""
    rng = np.random.default_rng(seed)
    parts = []
    for level, shift in ({"none": {}} | shifts).items():
        errors = rng.normal(size=(n if level == "none" else rows, 4))
        errors += [shift.get(name, 0) for name in NAMES]
        values = np.linalg.solve(np.eye(4) - weights, errors.T).T
        parts.append(pd.DataFrame(values, columns=NAMES).assign(c=level))
    return pd.concat(parts, ignore_index=True)


def control_rows(data):
    return data[data["c"] == "none"].drop(columns="c")


def design(data, regressors):
    return np.column_stack([np.ones(len(data)), data[list(regressors)]])


def interval(data, cause, effect, given, alpha):
    """Return the wider of the classical and the HC2 interval, with the latter's effective dof."""
    fit = sm.OLS(data[effect].to_numpy(), design(data, [*given, cause])).fit()
    r = sm.OLS(data[cause].to_numpy(), design(data, given)).fit().resid
    dof = min((r @ r) ** 2 / (r**4).sum() - 1, fit.df_resid)
    half_widths = stats.t.isf(alpha / 2, [fit.df_resid, dof]) * [fit.bse[-1], fit.HC2_se[-1]]
    return fit.params[-1] + np.array([-1, 1]) * half_widths.max()


def unchanged_pvalue(control, moved, before, variable, covariates=()):
    """Test that a variable's regression in the control rows predicts its mean in the others."""
    regressors = [*covariates, *before]
    x = design(control, regressors)
    fit = sm.OLS(control[variable].to_numpy(), x).fit()
    residuals = moved[variable] - fit.predict(design(moved, regressors))
    at = design(moved, regressors).mean(axis=0)
    influence = at @ np.linalg.pinv(x)
    leverage = np.square(np.linalg.qr(design(control, [*covariates, *NAMES]))[0]).sum(axis=1)
    v0 = max(((influence * fit.resid) ** 2 / (1 - leverage)).sum(), at @ fit.cov_params() @ at)
    v1 = max(residuals.var(), fit.scale) / len(moved)
    dof0 = min((influence @ influence) ** 2 / (influence**4).sum() - 1, fit.df_resid)
    dof = (v0 + v1) ** 2 / (v0**2 / dof0 + v1**2 / (len(moved) - 1))
    on_covariates = sm.OLS(control[variable].to_numpy(), design(control, covariates)).fit()
    shift = (moved[variable] - on_covariates.predict(design(moved, covariates))).mean()
    excess = abs(residuals.mean()) - 0.1 * abs(shift - residuals.mean())
    return min(2 * stats.t.sf(excess / math.sqrt(v0 + v1), dof), 1)


def pvalues_of_orders(step_pvalue, n_tests, names=NAMES):
    """Return each ordering's least p-value of a step, after Bonferroni's correction."""
    return {
        order: n_tests * min(step_pvalue(order[:k], order[k]) for k in range(len(order)))
        for order in itertools.permutations(names)
    }


def ends(region):
    return region.intervals[0][0], region.intervals[-1][1]
