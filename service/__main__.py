"""`python -m service` is the `markowitz` command."""

from service.cli.main import main

main()
