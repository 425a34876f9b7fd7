"""What a fit consists of, and the files of fits and of ensembles, in every released format."""
