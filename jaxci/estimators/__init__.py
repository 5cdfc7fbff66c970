"""Regressions and their standard errors, for the second stage of the two-stage methods.

Each file below starts with its formula. The function in the last column computes it.

    standard error     file                  function
    classical          classical.py          Classical.fit; for several slopes, Classical.regress
    HC2 and HC3        hc2_hc3.py            RowContributions.contributions
    cluster jackknife  cluster_jackknife.py  ClusterContributions.contributions
    M-estimate         m_estimator.py        MEstimator.regress_batch
    two-way clusters   two_way.py            TwoWay.regress
    Rubin's rules      rubins_rules.py       Pooled.regress

For HC2, HC3 and the jackknife, that function gives each row's or cluster's score, and
`Sandwich.regress_batch` in `sandwich.py` sums their squares. A sandwich interval is never narrower
than that of the homoscedastic model in `working_model.py`.

`choice.py` picks the estimator for a sample. `base.py` defines the interface `Estimator`. There,
`Regressions.standard_errors` takes the square root of each variance, and `Regressions.ends` makes
the t intervals. `losses.py` validates a user's loss, and `loss_where_valid.py` decides which
regressions can have it.
"""
