"""The variogram of the Brown-Resnick process, and how it is estimated."""
