import sys

from rankd.daemon.cli import main

sys.exit(main())
