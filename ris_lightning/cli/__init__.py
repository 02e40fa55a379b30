"""The `ris` command: one file for each subcommand."""
