"""One module for each family of file formats. Each calls the library that its field uses."""
