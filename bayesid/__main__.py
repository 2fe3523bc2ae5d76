"""`python -m bayesid`."""

from bayesid.cli import main

main()
