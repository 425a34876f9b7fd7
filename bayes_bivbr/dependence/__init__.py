"""Step 2: the variogram of the Brown-Resnick process."""
