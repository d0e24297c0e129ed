"""Warnings of input that is valid, but is probably not what the caller meant."""
