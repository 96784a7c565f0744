"""The workstation side of blast-monitor. Its interface is the `blast-train` command."""
