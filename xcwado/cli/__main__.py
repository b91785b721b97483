"""Lets the command run as `python -m xcwado.cli`."""

import sys

from xcwado.cli.main import main

sys.exit(main())
