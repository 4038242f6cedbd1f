import sys

from operanda_cli import main

sys.exit(main())
