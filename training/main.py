"""`rocotorch train` from a checkout: `python training/main.py fit -c quick`."""

import sys

from rocotorch.train.command import main

if __name__ == "__main__":
    main(sys.argv[1:])
