"""`python -m torchsfp`, which is also how `torchrun -m torchsfp` starts the command."""

import sys

from torchsfp.cli import main

sys.exit(main())
