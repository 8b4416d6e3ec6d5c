"""One reader for each kind of binary file. Each returns the array as it is stored."""
