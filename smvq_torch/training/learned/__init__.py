"""Training `learned`: gradient steps and Lloyd steps in turn, on neighbours that the integer codec really decoded."""
