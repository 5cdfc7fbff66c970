"""Coverage, speed and real-data results of the robust method.

Each command rewrites its table in docs/evidence.md, or for speed.py in docs/performance.md.
"""
