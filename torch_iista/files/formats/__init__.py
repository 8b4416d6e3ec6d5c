"""One reader for each kind of array file. Each returns the array as it is stored."""
