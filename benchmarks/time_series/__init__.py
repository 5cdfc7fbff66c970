"""Impulse responses: coverage, rivals and speed. Also the warning of a spurious regression."""
