"""Run many independent tasks on local processes or a Dask cluster, and remember each result as it comes.

The journal is an SQLite file, so a kill at any moment leaves each result either whole or absent. A task's key
is a hash of everything that it depends on, so a changed task never meets an old result.
"""

import json
import multiprocessing
import os
import signal
import sqlite3
import sys
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import (
    FIRST_COMPLETED,
    BrokenExecutor,
    CancelledError,
    Future,
    ProcessPoolExecutor,
    wait,
)
from contextlib import closing, contextmanager, suppress
from hashlib import sha256
from pathlib import Path
from typing import Any

from lpmdp import __version__, progress, threads
from lpmdp.errors import InputError, LpmdpError, SolveError

Task = tuple[str, Callable[[], dict[str, Any]]]
"""A key, and a picklable function that returns a row."""
Record = Callable[[str, dict[str, Any]], None]
CRASHES = 3
DIED = {"status": "failed", "error": "The worker died each time: it crashed, or ran out of memory."}
WINDOWS_WORKERS = 61
"""The most processes that Windows can wait for at once."""
PATIENCE = 60
"""The seconds for which a cluster may have no workers."""


def key_of(*parts: Any) -> str:
    """A task's key: a hash of `parts` and of lpmdp's version."""
    return sha256(json.dumps([__version__, *parts], default=str).encode()).hexdigest()


class Journal:
    """The row of each finished task, by its key."""

    def __init__(self, database: sqlite3.Connection) -> None:
        self.database = database

    def get(self, key: str) -> dict[str, Any] | None:
        found = self.database.execute("select row from results where key = ?", (key,)).fetchone()
        return json.loads(found[0]) if found else None

    def put(self, key: str, row: dict[str, Any]) -> None:
        self.database.execute("insert or replace into results values (?, ?)", (key, json.dumps(row)))


@contextmanager
def journal_at(path: Path) -> Iterator[Journal]:
    """Open the journal, and create it if it is not there."""
    try:
        with closing(sqlite3.connect(path, isolation_level=None)) as database:
            database.execute("create table if not exists results (key text primary key, row text)")
            yield Journal(database)
    except sqlite3.Error as error:
        raise InputError(f"The journal {path} cannot be used ({error}). Delete it to start afresh.") from None


def attempt(work: Callable[[], dict[str, Any]]) -> dict[str, Any]:
    """One task's failure is its row, and must not stop the others."""
    try:
        with threads.alone():
            return {"status": "ok", **work()}
    except Exception as error:
        cause = str(error) if isinstance(error, LpmdpError) else f"{type(error).__name__}: {error}"
        return {"status": "failed", "error": " ".join(cause.split())}


def run_all(
    tasks: Iterable[Task],
    record: Record,
    workers: int | None,
    scheduler: str | None,
    *,
    isolate: bool = False,
    noun: str = "instances",
) -> None:
    """Only a few tasks are in flight at a time, so memory does not grow with their number.

    One worker is this process itself, unless the tasks may crash it and ask to be `isolate`d.
    """
    if workers is not None and not 1 <= workers <= 1024:
        raise InputError(f"workers must be from 1 to 1024, got {workers}.")
    done = Counter[str]()

    def note(key: str, row: dict[str, Any]) -> None:
        record(key, row)
        done[row["status"]] += 1
        progress.report(
            f"{done.total():,} {noun if done.total() > 1 else noun.removesuffix('s')} done"
            + (f", {done['failed']:,} failed" if done["failed"] else "")
        )

    workers = workers or threads.cores()
    if sys.platform == "win32":
        workers = min(workers, WINDOWS_WORKERS)
    if scheduler:
        _on_cluster(iter(tasks), note, scheduler)
    elif workers == 1 and not isolate:
        for key, work in tasks:
            note(key, attempt(work))
    else:
        _on_processes(iter(tasks), note, workers)


def _drain(
    executor: Any,
    tasks: Iterator[Task],
    record: Record,
    window: Callable[[], int],
    death: type[Exception] = BrokenExecutor,
) -> list[Task]:
    """Run the tasks, `window()` at a time. Return those that a worker's `death` may have cut short."""
    flying: dict[Future[dict[str, Any]], Task] = {}
    suspects: list[Task] = []
    while True:
        room = window()
        while len(flying) < room and (task := next(tasks, None)):
            try:
                flying[executor.submit(attempt, task[1])] = task
            except BrokenExecutor:
                return [*flying.values(), task]
        if not flying:
            return suspects
        # Wake now and then, since a cluster may have grown.
        for future in wait(flying, timeout=0.5, return_when=FIRST_COMPLETED).done:
            error = future.exception()
            if isinstance(error, BrokenExecutor):
                return list(flying.values())
            task = flying.pop(future)
            if isinstance(error, death):
                suspects.append(task)
            elif error:
                record(task[0], {"status": "failed", "error": f"{type(error).__name__}: {error}"})
            else:
                record(task[0], future.result())


def _on_processes(tasks: Iterator[Task], record: Record, workers: int) -> None:
    def cut_short(
        some: Iterator[Task], count: int = 1, window: int = 1, record: Record = record
    ) -> list[Task]:
        """Run tasks on `count` new processes, `window` at a time. Return those in flight if one dies."""
        context = multiprocessing.get_context("spawn")
        theirs, ours = context.Pipe(duplex=False)
        with theirs, ProcessPoolExecutor(count, context, _start_worker, (theirs,)) as pool, ours:
            suspects = _drain(pool, some, record, lambda: window)
            pool.shutdown()  # Workers that end in good order release what they hold.
            return suspects

    def can_start() -> bool:
        empty_task = ("", dict)
        return not cut_short(iter([empty_task]), record=lambda key, row: None)

    while suspects := cut_short(tasks, workers, 2 * workers):
        # A worker died. Run its possible tasks one at a time, so that only a task that kills is failed.
        waiting = iter(suspects)
        while died := cut_short(waiting):
            (task,) = died
            if all(cut_short(iter([task])) for _ in range(CRASHES - 1)):
                if not can_start():
                    raise SolveError(
                        "Worker processes cannot start. In a script, call this under "
                        '`if __name__ == "__main__":`, or use workers=1.'
                    )
                record(task[0], DIED)


def _start_worker(lifeline: Any) -> None:
    """Leave Ctrl-C to the parent, and end when it closes its end of the pipe or is killed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def watch() -> None:
        with suppress(EOFError, OSError):
            lifeline.recv()
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def _on_cluster(tasks: Iterator[Task], record: Record, address: str) -> None:
    try:
        from distributed import Client, KilledWorker
    except ImportError:
        raise InputError("A scheduler needs Dask. Install the extra: pip install 'lpmdp[cluster]'.") from None
    try:
        client = Client(address, timeout=10, set_as_default=False)
        client.wait_for_workers(1, timeout=PATIENCE)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler with workers answers at {address} ({error}). Check the address."
        ) from None
    last_seen = time.monotonic()

    def window() -> int:
        nonlocal last_seen
        try:
            slots = sum(client.nthreads().values())
        except (OSError, RuntimeError):
            raise CancelledError from None
        if slots:
            last_seen = time.monotonic()
        elif time.monotonic() - last_seen > PATIENCE:
            raise SolveError(
                f"The cluster has had no workers for {PATIENCE} s. Finished instances are kept: start some, "
                "and run the command again."
            )
        return 2 * max(slots, 1)

    with client:
        executor = client.get_executor(pure=False)
        try:
            # Dask blames every task on a worker that dies, and a worker may die again of something else.
            # Only a task that kills is blamed each time that it runs alone.
            for task in _drain(executor, tasks, record, window, KilledWorker):
                if all(
                    _drain(executor, iter([task]), record, window, KilledWorker) for _ in range(CRASHES - 1)
                ):
                    record(task[0], DIED)
        except CancelledError:
            raise SolveError(
                "The scheduler went away. Finished instances are kept: run the command again."
            ) from None
