"""``python -m gpmotion``."""

from gpmotion.cli.app import main

main()
