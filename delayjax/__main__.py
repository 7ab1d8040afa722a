"""`python -m delayjax` is the command `delayjax`."""

import sys

from ._cli import main

sys.exit(main())
