"""A stand-in for a mount that hangs."""

import builtins
import io
import os
import threading


class Mount:
    """From `hang` to `recover`, a call on a path below `folder` blocks. On the reactor's thread it fails."""

    def __init__(self, case, folder):
        self.waiting = set()
        self._prefix, self._answering = os.fsencode(folder), threading.Event()
        self._answering.set()
        for module, names in ((os, "stat lstat scandir open mkdir access"), (io, "open"), (builtins, "open")):
            for name in names.split():
                case.patch(module, name, self._guarded(getattr(module, name)))
        case.addCleanup(self.recover)

    def hang(self):
        self._answering.clear()

    def recover(self):
        self._answering.set()

    def _guarded(self, call):
        def guarded(path, *arguments, **options):
            below = not isinstance(path, int) and os.fsencode(path).startswith(self._prefix)
            if below and not self._answering.is_set():
                thread = threading.current_thread()
                assert thread.daemon, "a thread that the process needs has touched a hung mount"
                self.waiting.add(thread)
                self._answering.wait()
                self.waiting.discard(thread)
            return call(path, *arguments, **options)

        return guarded
