"""`python -m bayes_bivbr`."""

from bayes_bivbr.cli import main

main()
