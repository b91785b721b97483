import sys

from xcwado.cli.main import main

sys.exit(main())
