"""What the methods' codecs share: their base classes, their models, and their passes over a plane."""
