"""What keeps the imports and the pickles of earlier releases working."""
