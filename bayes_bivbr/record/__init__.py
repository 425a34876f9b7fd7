"""What a fit consists of, and its file. `fitting` makes a record, and `prediction` reads it."""
