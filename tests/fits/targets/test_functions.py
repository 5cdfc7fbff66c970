"""A user's function as a program and its data; arithmetic on targets; labels and positions."""

import gc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.backend import get_backend

import jaxci
from jaxci.fits.numerics import compiling
from jaxci.fits.targets.built_in import describe, in_full, parts
from jaxci.fits.targets.functions import as_function
from jaxci.targets import DirectEffect, MediatedEffect, TotalEffect
from tests.fits import test_oracle as oracle

WEIGHTS = np.tril(np.full((4, 4), 0.5), -1)
TOTAL = np.linalg.inv(np.eye(4) - WEIGHTS)
apply = compiling.compiled()(lambda function, weights: jax.value_and_grad(function)(weights))


def in_a_jit(array):
    return jax.jit(lambda b: jnp.mean(array @ b[1]))


def in_a_loop(array):
    return lambda b: jax.lax.fori_loop(0, 1, lambda _, x: x + in_a_jit(array)(b), 0.0)


def in_a_rule(array):
    function = jax.custom_jvp(lambda b: b[1, 0])
    function.defjvp(lambda b, change: (b[0][1, 0], in_a_jit(array)(change[0])))
    return function


@pytest.mark.parametrize("hide", [in_a_jit, in_a_loop, in_a_rule])
def test_a_changed_array_is_never_taken_for_the_old_one(hide):
    for size in (1.0, 2.0):
        _, gradient = apply(as_function(hide(np.full((1000, 4), size)), 4, float), WEIGHTS)
        np.testing.assert_allclose(gradient[1], size)


def test_a_changed_float_or_array_is_the_same_program():
    def target(size):
        inner = in_a_jit(np.full((1000, 4), size))
        return as_function(lambda b: jax.nn.relu(size - b[1, 0]) * inner(b), 4, float)

    assert jax.tree.structure(target(1.0)) == jax.tree.structure(target(3.0))
    assert [float(apply(target(size), WEIGHTS)[0]) for size in (1.0, 3.0)] == [0.25, 3.75]
    one, other = (as_function(lambda b, k=k: b[k, 0], 4, float) for k in (1, 2))
    assert jax.tree.structure(one) != jax.tree.structure(other)


def test_old_compiled_programs_are_freed(monkeypatch):
    monkeypatch.setattr(compiling, "MAX_PROGRAMS", 2)
    run = compiling.compiled()(lambda function, weights: function(weights))
    counts = []
    for k in range(4):
        assert float(run(as_function(lambda b, k=k: b[k, 1], 4, float), WEIGHTS)) == WEIGHTS[k, 1]
        gc.collect()
        counts.append(len(get_backend().live_executables()))
    assert counts[0] < counts[1] == counts[2] == counts[3]


def test_arithmetic_on_targets():
    total, direct = TotalEffect(0, 2), DirectEffect(0, 2)
    target = -(np.float64(2) * total - direct) / (1 + direct) + 3 / total - (1 - direct * 4)
    assert float(target(WEIGHTS)) == pytest.approx(-1 / 1.5 + 4 + 1)
    assert describe(total - direct) == "total effect (0 → 2) - direct effect (0 → 2)"
    assert describe(total) == "total effect" and in_full(-direct) == "-direct effect (0 → 2)"
    assert parts(2 * (total - direct) / total) == (total, direct, total)
    with pytest.raises(TypeError, match="write a function"):
        total + (lambda b: b[1, 0])
    with pytest.raises(ValueError, match="finite"):
        total * np.nan
    with pytest.raises(ZeroDivisionError):
        total / 0


def test_total_minus_direct_has_the_region_of_the_mediated_effect():
    model = jaxci.fit_covariance(TOTAL @ TOTAL.T, 300)
    difference = model.target_region(TotalEffect(0, 3) - DirectEffect(0, 3))
    mediated = model.target_region(MediatedEffect(0, 3, through=[1, 2]))
    np.testing.assert_allclose(difference.intervals, mediated.intervals, atol=1e-8)


def test_positions_that_differ_from_labels_are_warned_about():
    target = jax.jit(lambda b: DirectEffect(1, 2)(b))
    for labels in [(0, 1, 2, 3), tuple("abcd"), (3, 1, 2, 0)]:
        as_function(target, 4, float, labels=labels)  # any warning fails the test
    with pytest.warns(UserWarning, match="reads 1, 2 as positions.*labelled 2, 3"):
        function = as_function(target, 4, float, labels=(1, 2, 3, 4))
    assert function(np.arange(16.0).reshape(4, 4)) == 9


def test_indices_within_range_are_accepted():
    def target(b):
        guarded = jax.lax.fori_loop(
            0, 6, lambda k, x: jax.lax.cond(k < 4, lambda: x + b[k, 0], lambda: x), 0.0
        )
        filled = b.at[np.array([1, 7]), 0].get(mode="fill", fill_value=0.0).sum()
        repeated = jnp.repeat(b[3], np.array([2, 1, 0, 0])).sum()
        return guarded + filled + repeated + b[-1, [-4, 2]].sum() + b[jnp.argmax(b[:, 0]), 0]

    assert as_function(target, 4, float)(WEIGHTS) == 1.5 + 0.5 + 1.5 + 1 + 0.5
    assert as_function(lambda b: b[jnp.tril_indices(4, -1)].sum(), 4, float)(WEIGHTS) == 3


@pytest.mark.slow
def test_a_custom_rule_may_close_over_a_traced_value():
    def least_rss(psi, scale):
        cube = jax.custom_jvp(lambda x: scale * x**3)
        cube.defjvp(lambda x, change: (cube(x[0]), 3 * scale * x[0] ** 2 * change[0]))
        return jaxci.constrained_fit(np.eye(2) + 1, [0, 1], lambda b: cube(b[1, 0]), psi).rss

    # The weight is 2 / ∛scale, and the RSS increases by twice its squared distance from 1/2.
    scales = np.array([1.0, 8.0])
    weights = 2 / np.cbrt(scales)
    both = jax.jit(
        jax.vmap(jax.value_and_grad(least_rss), (None, 0)), compiler_options=oracle.QUICK
    )
    values, slopes = both(8.0, scales)
    np.testing.assert_allclose(values, 3.5 + 2 * (weights - 0.5) ** 2)
    np.testing.assert_allclose(slopes, 4 * (weights - 0.5) * weights / (3 * 8.0))
    with pytest.raises(ValueError, match="Pass that value as an argument"):
        jax.eval_shape(jax.grad(least_rss, 1), 8.0, 1.0)


def test_an_unknown_compiler_option_falls_back_to_the_default(monkeypatch):
    known = compiling.known_options()
    monkeypatch.setitem(compiling.OPTIONS, "xla_no_such_option", True)
    monkeypatch.setattr(compiling, "known_options", compiling.known_options.__wrapped__)
    assert compiling.known_options() == known
    assert compiling.compiled()(jnp.negative)(1.0) == compiling.kernel(jnp.negative)(1.0) == -1
