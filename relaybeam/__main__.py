"""`python -m relaybeam` is the `relaybeam` command."""

import sys

if __name__ == "__main__":
    # Python puts the current folder first, where a user's `nodes.py` would hide our package.
    if not sys.flags.safe_path:
        sys.path.append(sys.path.pop(0))

    from testbed.cli.main import main

    main()
