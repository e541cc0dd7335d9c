"""Ctrl-C and SIGTERM end a command promptly, whatever it is doing.

The command is first asked to unwind. Compiled code and other threads cannot be, so after a moment the
process just ends. That is safe: the server rolls back, and a sweeper removes unfinished files.
"""

import os
import signal
import sys
import threading
import time

_EXIT_CODE = 130
_GRACE_SECONDS = 1.5
_SHOW_CURSOR = "\x1b[?25h\n"  # A progress bar hides it.

signalled = threading.Event()
_announced = threading.Event()


def heed_signals() -> None:
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    # Python runs a handler only between the main thread's instructions, but writes to this pipe at once.
    reading, writing = os.pipe()
    os.set_blocking(writing, False)
    signal.set_wakeup_fd(writing)
    threading.Thread(target=_end_after_signal, args=[reading], daemon=True).start()


def announce() -> int:
    """Say that the command was interrupted, and give the exit code for that."""
    _announced.set()
    print("Interrupted.", file=sys.stderr, flush=True)
    return _EXIT_CODE


def _end_after_signal(pipe: int) -> None:
    while os.read(pipe, 1)[0] not in (signal.SIGINT, signal.SIGTERM):
        pass
    signalled.set()
    time.sleep(_GRACE_SECONDS)
    try:
        if not _announced.is_set():
            os.write(2, _SHOW_CURSOR.encode() * os.isatty(2))
            announce()
    finally:
        os._exit(_EXIT_CODE)
