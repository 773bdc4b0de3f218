"""`python -m rsjax`, the same as `rsjax`."""

import sys

from rsjax._cli.main import main

sys.exit(main())
