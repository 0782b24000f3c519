"""One module for each family of file formats. A reader describes a file before it loads it."""
