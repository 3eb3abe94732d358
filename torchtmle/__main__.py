"""`python -m torchtmle`."""

import sys

from torchtmle.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
