"""One training run in a folder: its options, its files, and the work from start to report."""
