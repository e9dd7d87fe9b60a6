"""Ctrl-C ends a command promptly, whatever it is doing."""

import os
import signal
import socket
import threading
import time

EXIT_STATUS = 130
_SECONDS_TO_UNWIND = 1.0
_told = threading.Lock()


def say_how_to_resume() -> None:
    if _told.acquire(blocking=False):
        os.write(2, b"\nStopped. Finished work is kept in the --out folder: run the same command again to resume.\n")


def end_soon_after_interrupt() -> None:
    """Python sees a signal only between its own steps, and a kernel or a library may take long over one.

    So a thread waits for the signal too, and ends the process if it has not unwound by itself. Files are written
    atomically, which makes that safe.
    """
    receiver, sender = socket.socketpair()
    sender.setblocking(False)
    signal.set_wakeup_fd(sender.detach())

    def watch() -> None:
        while receiver.recv(1)[0] != signal.SIGINT:
            pass
        time.sleep(_SECONDS_TO_UNWIND)
        say_how_to_resume()
        os._exit(EXIT_STATUS)

    threading.Thread(target=watch, daemon=True).start()
