"""Makes `python -m invopt` the same as `invopt`."""

import sys

from invopt.cli import main

sys.exit(main())
