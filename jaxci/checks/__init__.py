"""Tests of the assumptions, and their warnings."""

# The level at which the data firmly reject an assumption, and `fit` warns.
STRICT_LEVEL = 0.001
