"""Run a measurement in a process of its own, so that its peak memory is its own."""

import multiprocessing
import os
import signal
import time
import traceback
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from statistics import median


def peak_gigabytes():
    status = Path("/proc/self/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) * 1024 / 1e9


def _with_peak(function, arguments):
    return function(*arguments), peak_gigabytes()


def isolated(function, *arguments):
    """The function's result, and the peak memory of a fresh process that ran it."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak, function, arguments).result()


def timed(function):
    started = time.perf_counter()
    result = function()
    return time.perf_counter() - started, result


def repeated(function):
    """The median seconds, of more runs the quicker they are, and the last result."""
    seconds, result = timed(function)
    runs = [seconds]
    for _ in range(8 if seconds < 0.5 else 2 if seconds < 10 else 0):
        del result
        seconds, result = timed(function)
        runs.append(seconds)
    return median(runs), result


def capped(function, cap):
    """Median seconds, result and peak memory; None if a run passes `cap`.

    Each run is in a fresh fork, because a peer may start its next solve from the last one's answer.
    """
    runs = []
    while not runs or len(runs) < (5 if runs[0][0] < 0.5 else 3 if runs[0][0] < 5 else 1):
        receiver, sender = multiprocessing.Pipe(duplex=False)
        if not (child := os.fork()):
            try:
                signal.setitimer(signal.ITIMER_REAL, cap)
                sender.send((*timed(function), peak_gigabytes()))
            except BaseException:
                traceback.print_exc()
            finally:
                os._exit(0)
        sender.close()
        try:
            runs.append(receiver.recv())
        except EOFError:
            return None
        finally:
            os.waitpid(child, 0)
    return sorted(runs)[len(runs) // 2]


def table(columns, rows):
    def line(cells):
        print(
            "| " + " | ".join(f"{c:.3g}" if isinstance(c, float) else str(c) for c in cells) + " |",
            flush=True,
        )

    line(columns)
    line(["---"] * len(columns))
    for row in rows:
        line(row)
    print()
