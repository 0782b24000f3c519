"""One of recon's commands in a process of its own, so that the window stays free and can stop it."""

import re
import sys
from collections.abc import Sequence

from qtpy.QtCore import QCoreApplication, QObject, QProcess, QProcessEnvironment, QTimer, Signal

PROGRESS = re.compile(r"(.+): (\d+) %, (about .+ left)")
GRACE_MS = 10_000  # For a command that is told to stop. Windows cannot tell it, so there it is killed.


class Command(QObject):
    said = Signal(str)
    advanced = Signal(int, str)  # The percent that is done, and of what.
    ended = Signal(bool)  # Whether it succeeded.

    def __init__(self, parent: QObject) -> None:
        super().__init__(parent)
        self._process, self._deadline = QProcess(self), QTimer(self, singleShot=True, interval=GRACE_MS)
        variables = QProcessEnvironment.systemEnvironment()
        for name, value in {"RECON_PROGRESS_SECONDS": "0.3", "PYTHONUTF8": "1"}.items():
            variables.insert(name, value)
        self._process.setProcessEnvironment(variables)
        self._process.setProcessChannelMode(QProcess.ProcessChannelMode.MergedChannels)
        self._process.readyRead.connect(self._read)
        self._process.finished.connect(self._end)
        self._deadline.timeout.connect(self._process.kill)
        QCoreApplication.instance().aboutToQuit.connect(self.stop)

    @property
    def is_running(self) -> bool:
        return bool(self._process.state() != QProcess.ProcessState.NotRunning)

    def start(self, words: Sequence[str]) -> None:
        self._process.start(sys.executable, ["-P", "-m", "recon", *words])

    def cancel(self) -> None:
        """As Ctrl-C does."""
        if self.is_running:
            self._process.terminate()
            self._deadline.start()

    def stop(self) -> None:
        self.cancel()
        if self.is_running:
            self._process.waitForFinished(GRACE_MS)

    def _read(self) -> None:
        while self._process.canReadLine():
            line = bytes(self._process.readLine().data()).decode(errors="replace").rstrip()
            if found := PROGRESS.fullmatch(line):
                self.advanced.emit(int(found[2]), f"{found[1]}: {found[3]}")
            else:
                self.said.emit(line)

    def _end(self, status: int, kind: QProcess.ExitStatus) -> None:
        self._deadline.stop()
        self._read()
        self.ended.emit(status == 0 and kind == QProcess.ExitStatus.NormalExit)
