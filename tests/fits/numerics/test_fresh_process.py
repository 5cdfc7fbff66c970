"""What only a new process shows: the first import, and a mesh of devices."""

import subprocess
import sys

import pytest

PROGRAM = """
import sys, jax, numpy as np, jaxci
from jax.sharding import NamedSharding, PartitionSpec
jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_disable_most_optimizations", True)
cov = np.array([[1.0, 0.5], [0.5, 1.25]])
traces = []

@jax.jit
def first(weights):
    traces.append(jaxci.constrained_fit(cov, [0, 1], lambda b: b[1, 0], 1.0))
    return jaxci.rss(weights, cov)

first(cov), first(cov)
assert len(traces) == 1, "compiled twice"
jaxci.fit_covariance(cov, 100).region(0, 1)
assert "jax.extend" not in sys.modules

def fits(order, psi):
    found = [jaxci.restricted_fit(cov, order, 0, 1, psi, s) for s in ("path_sum", "reduced")]
    found.append(jaxci.constrained_fit(cov, order, lambda b: b[1, 0], psi))
    return [fit.rss for fit in found]

split = NamedSharding(jax.make_mesh((2,), ("x",)), PartitionSpec("x"))
psis = np.linspace(0, 1, 80)
grid = jax.jit(jax.vmap(jax.vmap(fits, (None, 0)), (0, None)))
for rss in grid(np.array([[0, 1], [1, 0]]), jax.device_put(psis, split)):
    assert rss.sharding.shard_shape(rss.shape) == (2, 40)
    np.testing.assert_allclose(rss, [2 + (psis - 0.5) ** 2, np.where(psis == 0, 2.05, np.inf)])
"""


@pytest.mark.slow
def test_one_compilation_no_unstable_import_and_a_sharded_grid():
    subprocess.run([sys.executable, "-c", PROGRAM], check=True, timeout=300)
