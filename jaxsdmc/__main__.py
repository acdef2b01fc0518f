"""`python -m jaxsdmc`, the same as the `jaxsdmc` command."""

import sys

from jaxsdmc.cli import main

if __name__ == "__main__":
    sys.exit(main())
