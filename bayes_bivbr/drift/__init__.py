"""Recent errors: how they persist, what a history says of the next days, and its file."""
