"""The evidence on the robust method. Each module rewrites its table in docs/two-stage.md."""
