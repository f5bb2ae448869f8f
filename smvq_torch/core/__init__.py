"""Blocks, distortions, schedules, state rules and exact integer layers."""
