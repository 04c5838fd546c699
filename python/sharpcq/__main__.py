"""The `sharpcq` shell."""

import signal
import sys

from . import _native


def main() -> int:
    # The shell answers Ctrl-C itself.
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    return _native.shell(["sharpcq", *sys.argv[1:]])


if __name__ == "__main__":
    sys.exit(main())
