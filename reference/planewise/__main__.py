"""`python -m planewise` is the `planewise` command."""

import sys

from planewise.cli import main

sys.exit(main())
