"""Training independent networks side by side, each in a process of its own with one core.

A small network gains little from a second thread, and Lightning's own steps hold the GIL.
"""

import logging
import multiprocessing
import os
import signal
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from types import SimpleNamespace
from typing import Any, NamedTuple

import lightning.pytorch as pl
import loky
import numpy as np
import psutil
import torch

from recon import progress
from recon.errors import ReconError
from recon.resources import cores, launched_rank, memory
from recon.training.context import FitContext
from recon.training.tracking import Record, Tracker

WORKER_BYTES = 3 << 29  # torch, Lightning and one stage's data, here and on its way from the parent.
REPORT_SECONDS = 1.0
_worker = SimpleNamespace()  # In a worker: the queue for its progress, which can only be given at its start.
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")


class Stage(NamedTuple):
    """`train(module, context=context)` trains `module` in place. All of it must be picklable."""

    module: pl.LightningModule
    train: Callable[..., object]


class _Outcome(NamedTuple):
    weights: dict[str, np.ndarray]
    records: list[Record]
    messages: list[str]


def worker_count(context: FitContext, stages: int) -> int:
    """How many stages can be trained at once. The user's callbacks and strategies stay in this process."""
    trainer = context.trainer
    is_plain = trainer.devices == trainer.num_nodes == 1 and not (context.callbacks or trainer.model_extra)
    is_on_cpu = (context.device if trainer.accelerator == "auto" else trainer.accelerator) == "cpu"
    may_have_children = launched_rank() is None and not multiprocessing.current_process().daemon
    if not (is_plain and is_on_cpu and may_have_children):
        return 1
    return max(1, min(cores(), stages, memory() // WORKER_BYTES - 1))


def train_stages(stages: Iterable[Stage], count: int, context: FitContext, workers: int) -> None:
    """Train all `count` of `stages` in place. The next is taken only when a worker is about to need it."""
    if workers == 1:
        for stage in stages:
            stage.train(stage.module, context=context)
        return
    reports, shares = loky.backend.get_context().SimpleQueue(), [0.0] * count
    pool = loky.ProcessPoolExecutor(
        workers, initializer=_start_worker, initargs=(os.getpid(), reports), env=ONE_THREAD
    )
    try:
        with progress.stage("train"), progress.track(f"training {count} networks", count) as advance:

            def wait_for(futures: Sequence[Future[_Outcome]]) -> None:
                """Until one of them is done."""
                while not wait(futures, REPORT_SECONDS, FIRST_COMPLETED).done:
                    while not reports.empty():
                        number, share = reports.get()
                        shares[number] = max(shares[number], share)
                    advance(sum(shares))

            for done, (module, outcome) in enumerate(_outcomes(pool, stages, context, workers, wait_for)):
                module.load_state_dict({name: torch.tensor(a) for name, a in outcome.weights.items()})
                for message in outcome.messages:
                    progress.log.info("%s", message)
                for record in outcome.records:
                    context.tracker.log(*record)
                shares[done] = 1
                advance(sum(shares))
    except loky.BrokenProcessPool as error:
        raise ReconError(
            "A training process was killed, perhaps for lack of memory. Go on with resume=true. "
            "With OMP_NUM_THREADS=1, the networks are trained one by one."
        ) from error
    finally:
        pool.shutdown(kill_workers=True)


def _outcomes(
    pool: loky.ProcessPoolExecutor,
    stages: Iterable[Stage],
    context: FitContext,
    workers: int,
    wait_for: Callable[[Sequence[Future[_Outcome]]], None],
) -> Iterator[tuple[pl.LightningModule, _Outcome]]:
    """In the order of `stages`, so that the log does not depend on which finishes first."""
    queue: list[tuple[pl.LightningModule, Future[_Outcome]]] = []
    for number, stage in enumerate(stages):
        queue.append((stage.module, pool.submit(_train, number, stage, replace(context, tracker=Tracker()))))
        if len(running := [future for _, future in queue if not future.done()]) > workers:
            wait_for(running)
        while queue and queue[0][1].done():
            module, future = queue.pop(0)
            yield module, future.result()
    for module, future in queue:
        wait_for([future])
        yield module, future.result()


class _Recorder(Tracker, logging.Handler):
    """Keeps what a worker reports, for its parent."""

    def __init__(self) -> None:
        logging.Handler.__init__(self)
        self.records: list[Record] = []
        self.messages: list[str] = []

    def log(self, step: int, values: Mapping[str, float]) -> None:
        self.records.append((step, dict(values)))

    def emit(self, record: logging.LogRecord) -> None:
        self.messages.append(record.getMessage())


def _train(number: int, stage: Stage, context: FitContext) -> _Outcome:
    recorder = _Recorder()
    progress.log.handlers = [recorder]
    with progress.shown_by(partial(_reported, number)):
        stage.train(stage.module, context=replace(context, tracker=recorder))
    weights = {name: tensor.numpy() for name, tensor in stage.module.state_dict().items()}
    return _Outcome(weights, recorder.records, recorder.messages)


@contextmanager
def _reported(number: int, label: str, total: float) -> Iterator[progress.Advance]:
    last = time.monotonic()

    def advance(done: float) -> None:
        nonlocal last
        if time.monotonic() - last > REPORT_SECONDS:
            last = time.monotonic()
            _worker.reports.put((number, done / total))

    yield advance


def _start_worker(parent: int, reports: Any) -> None:
    """The parent answers Ctrl-C. If it is killed, its workers must not go on writing checkpoints."""

    def end_with_parent(process: psutil.Process) -> None:
        with suppress(psutil.Error):
            while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                time.sleep(0.2)
        os._exit(1)

    _worker.reports = reports
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    progress.log.setLevel(logging.INFO)
    threading.Thread(target=end_with_parent, args=(psutil.Process(parent),), daemon=True).start()
