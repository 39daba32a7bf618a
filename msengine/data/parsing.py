"""The lock to hold while a formula or condition is parsed or evaluated.

Python 3.11 raises SystemError if two threads are in `ast.parse` at once.
"""

import os
import threading

one_parser = threading.RLock()
if hasattr(os, "register_at_fork"):  # A child could never take it from a thread that is gone.
    os.register_at_fork(
        before=one_parser.acquire,
        after_in_parent=one_parser.release,
        after_in_child=one_parser.release,
    )
