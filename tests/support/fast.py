"""The pytest plugin behind `make test-fast`: only tests that run inside this process, without torch.

A test is left out if it has one of `SLOW_MARKERS`, or uses one of `SLOW_FIXTURES`. Any other test is skipped at the
moment that it imports torch or starts a program, such as a broker, a browser or one of our commands. So a new test
needs the marker `slow` only if it computes or waits for long. The run ends by listing those that took over `LONG_S`.
"""

import sys
import threading

import pytest

SLOW_MARKERS = {"slow", "hypothesis"}
SLOW_FIXTURES = {"broker", "browser", "data", "rig", "served"}
LONG_S = 1.0
_long = []
_running = False


def _skip_slow_work(event, arguments):
    """An audit hook that skips the running test when it starts a process or imports torch."""
    slow = event == "subprocess.Popen" or (event == "import" and arguments[0] == "torch")
    if slow and threading.current_thread() is threading.main_thread() and _running:
        pytest.skip("needs torch or another process", allow_module_level=True)


def pytest_configure():
    sys.addaudithook(_skip_slow_work)


@pytest.hookimpl(wrapper=True)
def _guarded():
    """Turn the audit hook on only in collection, setup and the test itself, so that pytest can start its workers."""
    global _running
    _running = True
    try:
        return (yield)
    finally:
        _running = False


pytest_make_collect_report = pytest_runtest_setup = pytest_runtest_call = _guarded


def _is_slow(item):
    return SLOW_MARKERS & {mark.name for mark in item.iter_markers()} or SLOW_FIXTURES & set(item.fixturenames)


def pytest_collection_modifyitems(config, items):
    slow = {item for item in items if _is_slow(item)}
    config.hook.pytest_deselected(items=list(slow))
    items[:] = [item for item in items if item not in slow]


def pytest_runtest_logreport(report):
    if report.duration > LONG_S:
        _long.append((report.duration, report.nodeid))


def pytest_terminal_summary(terminalreporter):
    if _long:
        terminalreporter.section(f"over {LONG_S:g} s: make these quicker, or mark them slow")
        for seconds, test in sorted(_long, reverse=True):
            terminalreporter.line(f"{seconds:5.1f} s  {test}")
