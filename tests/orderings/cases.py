"""Arguments of `simulate` that are hard for the searches."""

HARD = {
    "strong": {"n": 100},
    "weak": {"n": 300, "beta": 0.1},
    "independent": {"n": 200, "density": 0.0},
    "few rows": {"n": 12},
    "fewest rows": {"n": 8},
    "unequal": {"n": 30, "variance_spread": 1.95, "beta": 1.0},
}
