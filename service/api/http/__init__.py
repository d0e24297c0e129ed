"""The server process. It never parses a body or imports numerical code, so it stays responsive."""
