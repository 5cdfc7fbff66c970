"""One regression's interval by statsmodels, or by refitting. The cause is the last column."""

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy import stats


def own_error(y, design, clusters=None, weights=None):
    """Return the slope, its HC2 or jackknife standard error, and the effective dof."""
    root = np.ones(len(y)) if weights is None else np.sqrt(weights)
    y, design = np.asarray(y) * root, np.asarray(design, float) * root[:, None]
    fit = sm.OLS(y, design).fit()
    shares = (design[:, -1] - design[:, :-1] @ slopes(design[:, -1], design[:, :-1])) ** 2
    if clusters is None:
        error = fit.HC2_se[-1]
    else:
        shares = pd.Series(shares).groupby(np.asarray(clusters)).sum()
        rest = (np.asarray(clusters != label) for label in shares.index)
        error = np.linalg.norm([slopes(y[k], design[k])[-1] - fit.params[-1] for k in rest])
    dof = np.clip(shares.sum() ** 2 / (shares**2).sum() - 1, 1, fit.df_resid)
    return fit.params[-1], error, dof


def working_model(y, design, clusters=None, weights=None):
    """Return the slopes' covariance if the errors are homoscedastic, and the residual dof."""
    y, design = np.asarray(y, float), np.asarray(design, float)
    w = np.ones(len(y)) if weights is None else np.asarray(weights, float)
    maker = np.linalg.pinv(design * np.sqrt(w)[:, None]) * np.sqrt(w)  # from y to the slopes
    e = y - design @ (maker @ y)
    leverage = np.vecdot(design, maker.T)
    variance = maker @ maker.T
    if clusters is not None:
        labels = np.asarray(clusters)
        mates = (labels[:, None] == labels) & ~np.eye(len(y), dtype=bool)
        if mates.any():
            c = (w * e) @ mates @ (w * e) / (w @ mates @ w) / np.average(e**2, weights=w)
            variance += np.clip(c, 0, 1) * maker @ mates @ maker.T
    return variance * (w @ e**2) / (w @ (1 - leverage)), len(y) - round(leverage.sum())


def interval(y, design, alpha=0.05, clusters=None, weights=None):
    slope, error, dof = own_error(y, design, clusters, weights)
    margin = stats.t.isf(alpha / 2, dof) * error
    cov, dof = working_model(y, design, clusters, weights)
    margin = max(margin, stats.t.isf(alpha / 2, dof) * np.sqrt(cov[-1, -1]))
    return slope - margin, slope + margin


def slopes(y, design):
    return np.linalg.lstsq(design, y)[0]


def columns(data, names, factors=()):
    """Return the intercept, the factors' indicators and the named columns."""
    dummies = [pd.get_dummies(data[name], drop_first=True) for name in factors]
    return np.column_stack([np.ones(len(data)), *dummies, data[list(names)]]).astype(float)


def survey(seed, groups=25, n=300):
    """Return a table with schools of unequal sizes, in shuffled order, and with weights."""
    rng = np.random.default_rng(seed)
    school = rng.choice(groups, n, p=rng.dirichlet(np.full(groups, 6)))
    a, b, x, y = rng.normal(size=(4, n)) + 0.7 * rng.normal(size=(4, groups))[:, school]
    x += 0.5 * a
    b += 0.5 * x
    y = y * np.exp(0.3 * a) + 0.6 * x + 0.4 * b
    year = rng.choice(list("pqrs"), n)
    names = [f"s{k}" for k in school]
    values = {"x": x, "y": y, "a": a, "b": b, "age": rng.exponential(size=n)}
    return pd.DataFrame(values | {"year": year, "school": names, "w": rng.uniform(0.2, 3, n)})
