"""Markowitz++ portfolio construction as a service."""

__version__ = "1.1.0"
