"""The `blast-train` command."""
