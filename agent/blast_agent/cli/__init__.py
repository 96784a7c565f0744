"""The `blast-agent` command."""
