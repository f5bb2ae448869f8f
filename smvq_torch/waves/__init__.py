"""The one wave loop, its schedules, and planes as rows of blocks."""
