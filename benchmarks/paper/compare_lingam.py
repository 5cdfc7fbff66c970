"""Compare our DirectLiNGAM with that of the `lingam` package, on non-Gaussian data.

That package needs an older SciPy than jaxci does, so it runs under another interpreter.
"""

import argparse
import subprocess
import tempfile
from pathlib import Path

import numpy as np

from benchmarks import page
from jaxci import study
from jaxci.study.learners import edge_weights, learn_lingam, positions

_DATA_SETS, _ROWS = 100, 1000
_ERRORS = {
    "uniform": lambda rng, size: rng.uniform(-np.sqrt(3), np.sqrt(3), size),
    "Laplace": lambda rng, size: rng.laplace(0, np.sqrt(0.5), size),
    "exponential": lambda rng, size: rng.exponential(1, size),
}


def compare(python: str, errors: str, d: int) -> list[object]:
    """Return one row of the table."""
    rng = np.random.default_rng(0)
    models = [study.simulate(d, 1, seed=seed) for seed in range(_DATA_SETS)]
    rows = np.array([_ERRORS[errors](rng, (_ROWS, d)) @ m.total_effects.T for m in models])
    rows -= rows.mean(axis=1, keepdims=True)
    with tempfile.TemporaryDirectory() as folder:
        files = [Path(folder, "rows.npy"), Path(folder, "fits.npz")]
        np.save(files[0], rows)
        subprocess.run([python, Path(__file__).with_name("lingam_peer.py"), *files], check=True)
        with np.load(files[1]) as fits:
            orders, theirs, version = fits["orders"], fits["weights"], fits["version"]

    covs = rows.transpose(0, 2, 1) @ rows / _ROWS
    ours = edge_weights(covs, learn_lingam(rows, covs))
    truth = np.array([model.weights for model in models])

    def same_edges(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return ((a != 0) == (b != 0)).all(axis=(1, 2))

    same = same_edges(ours, theirs)
    return [
        version,
        errors,
        d,
        (np.argsort(positions(rows)) == orders).all(axis=1).sum(),
        same.sum(),
        f"{np.abs(ours - theirs)[same].max(initial=0):.0e}",
        f"{same_edges(ours, truth).sum()} / {same_edges(theirs, truth).sum()}",
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("python", help="an interpreter that can import lingam")
    peer = parser.parse_args().python
    header = ["`lingam`", "errors", "d", "same ordering", "same edges"]
    header += ["largest difference in a weight, same edges", "true graph found (jaxci / `lingam`)"]
    print(page.table(header, [compare(peer, errors, d) for errors in _ERRORS for d in (6, 10)]))
