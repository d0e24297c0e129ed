"""The sections of an optimize request, a module for each. `request` puts them together."""
