"""Runs any network so that its outputs are the same bits everywhere. docs/format.md states the arithmetic."""
