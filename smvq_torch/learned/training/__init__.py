"""The trainers of `learned`, and what they share. `blocks/` trains the third generation, and `frozen/` the others."""
