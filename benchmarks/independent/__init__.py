"""The method for independent errors, and regressions under a loss."""
