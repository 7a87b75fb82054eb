"""`python -m rocotorch`."""

import sys

from rocotorch.cli import main

if __name__ == "__main__":
    sys.exit(main())
