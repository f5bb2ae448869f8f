"""The first stage of `learned`: the choices for a whole picture, which every generation makes in the same way."""
