"""Reading and writing image files, and colour."""
