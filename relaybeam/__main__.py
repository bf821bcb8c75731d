"""`python -m relaybeam` is the `relaybeam` command."""

from testbed.cli.main import main

if __name__ == "__main__":
    main()
