"""Draw the README's picture. Run ``python benchmarks/readme_figure.py``."""

from pathlib import Path

import jaxci

PAIRS = [(0, 1), (1, 0), (2, 0), (0, 2), (3, 1), (1, 3)]

if __name__ == "__main__":
    drawn = jaxci.study.simulate(d=4, n=500, beta=0.3, effect=True)
    ax = jaxci.plot_forest(jaxci.fit(drawn.data).regions(PAIRS))
    truth = [drawn.total_effects[effect, cause] for cause, effect in PAIRS]
    ax.plot(truth, [row - 0.3 for row in range(len(PAIRS))], "v", color="crimson", markersize=5)
    ax.set_title(f"{ax.get_title()} regions for simulated data; red marks the true effect")
    ax.figure.set_size_inches(7.5, 3.2)
    ax.figure.savefig(Path(__file__).parents[1] / "docs/figures/regions.png", dpi=130)
