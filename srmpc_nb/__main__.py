"""`python -m srmpc_nb` is `srmpc-nb`."""

import sys

from .cli import main

if __name__ == "__main__":
    sys.exit(main())
