"""The search over orderings for a total effect: the paper's Algorithms 1 and 3.

Start with endpoints.py, which finds the intervals of a region (Algorithm 1), or with profiles.py,
which finds the least RSS at given effect sizes (Algorithm 3).

Both rest on the *reduced fit* of docs/algorithm.md. Under an ordering with the cause i before the
effect j, the estimate ψ̂ of the total effect depends only on the *adjustment set*, which is the set
of variables before i. An effect size ψ lies at the *distance* |ψ − ψ̂| √D_i from that estimate,
where D_i is the variance of i given the set. Fixing the effect at ψ increases the RSS by

    min Σ D_k z_k²   subject to   F(z) = distance,   F(z) = Σ_k c_k z_k Π_{l<k} √(1 + z_l²).

Here k runs over the ordering's *segment*: the variables after i, up to and including j. D_k is the
residual variance of k, and the *loading* c_k is the size of its entry in row j of the Cholesky
factor. The ordering accepts ψ if the increase is at most its *slack*, which is the test's limit on
the RSS minus the ordering's own RSS. So the search is for the best segment of each adjustment set:

- sets_before_cause.py lists the adjustment sets, with their estimates;
- segment_fits.py solves the reduced fits of given segments;
- paths.py builds segments step by step, as paths through the lattice;
- bounds.py bounds what the rest of a partial segment can add to F;
- branch_and_bound.py extends the paths, and discards those that the bounds rule out;
- work_budget.py counts the work against `max_work`.

The search always uses the reduced fit. With ``solver="path_sum"``, the segments that it has chosen
are then solved again in the paper's form.
"""
