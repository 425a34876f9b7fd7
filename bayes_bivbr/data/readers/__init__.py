"""One reader for each kind of file. Each gives a Dataset with our names."""
