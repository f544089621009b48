"""`python -m cellgauge`."""

from cellgauge.cli import main

main()
