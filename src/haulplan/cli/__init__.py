"""The `haulplan` command."""
