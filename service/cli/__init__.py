"""The `markowitz` command."""
