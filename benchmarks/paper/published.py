"""The numbers that Strieder and Drton (2023) print, to set beside ours."""

import itertools

SIZES = (100, 500, 1000)
DENSITIES = (0.5, 0.9)
BETAS = (0.05, 0.1, 0.5)

# Table 1 in per cent. A row is a sample size; the columns run through effect, density and beta.
_TABLE = {
    "lrt": (
        (100, 100, 99, 99, 100, 100, 100, 100, 100, 100, 100, 100),
        (99, 99, 99, 99, 99, 100, 100, 100, 100, 100, 100, 100),
        (98, 98, 100, 99, 100, 99, 100, 100, 100, 100, 100, 100),
    ),
    "slrt": (
        (100, 100, 100, 100, 100, 100, 100, 100, 100, 100, 100, 100),
        (99, 100, 100, 100, 100, 100, 100, 100, 100, 100, 100, 100),
        (99, 99, 100, 99, 100, 100, 100, 100, 100, 100, 100, 100),
    ),
    "bootstrap_gds": (
        (70, 75, 97, 75, 80, 97, 100, 100, 100, 100, 100, 100),
        (72, 77, 97, 78, 85, 98, 100, 100, 100, 100, 99, 100),
        (76, 80, 95, 79, 88, 98, 99, 99, 100, 100, 100, 100),
    ),
}

# (method, n, effect, density, beta) -> coverage
COVERAGE = {
    (method, n, *column): value / 100
    for method, rows in _TABLE.items()
    for n, row in zip(SIZES, rows, strict=True)
    for column, value in zip(itertools.product((True, False), DENSITIES, BETAS), row, strict=True)
}

# Of the 90 Sachs pairs: regions that contain the reference effect, and regions that contain both
# zero and other values.
SACHS_COVERED = {"lrt": 84, "bootstrap_gds": 66, "bootstrap_lingam": 72}
SACHS_UNDECIDED = {"lrt": 67, "bootstrap_gds": 35, "bootstrap_lingam": 55}
