"""Training `learned`: the entry point, and what the trainers of all generations share."""
