"""The daemon as a process: the event loop, signals, the lock and the exit code."""

import asyncio
import gc
import logging
import os
import resource
import signal
import sys
import textwrap
import threading
from contextlib import suppress
from pathlib import Path

from relay.config.errors import EXIT_CONFIG, ConfigError
from relay.config.model import Config
from relay.daemon.daemon import Daemon, Requests
from relay.daemon.logs import configure_logs, goes_to_journald, summarize_repeats
from relay.daemon.reload import ConfigFiles
from relay.journal import Journal, JournalCorrupt, JournalError, JournalTooNew
from relay.journal.files import last_written, lock_state_dir, quarantine

log = logging.getLogger("relay.daemon")

EXIT_BAD_JOURNAL = 65
EXIT_STATE_UNUSABLE = 74
_EXIT_GRACE = 2.0


def run_daemon(config_file: Path) -> int:
    """Run until stopped, and return the exit code."""
    files = ConfigFiles(config_file)
    try:
        config = files.load()
    except ConfigError as error:
        mark = "<3>" if goes_to_journald(sys.stderr) else ""
        print(textwrap.indent(str(error), mark), file=sys.stderr)
        return EXIT_CONFIG
    configure_logs(config.log)
    _tune_process()
    loop = _new_loop()
    code = 0
    try:
        with lock_state_dir(config.state_dir):
            loop.run_until_complete(_serve(files, config))
        summarize_repeats(all_now=True)
        log.info("stopped")
    except ConfigError as error:
        log.error("%s", error)
        code = EXIT_CONFIG
    except JournalError as error:
        log.error("%s", error)
        refused = isinstance(error, JournalCorrupt | JournalTooNew)
        code = EXIT_BAD_JOURNAL if refused else EXIT_STATE_UNUSABLE
    except Exception:
        log.exception("relay has a bug, and stops")  # through the log, which masks secrets
        code = 1
    summarize_repeats(all_now=True)
    # Python would wait for ever for a plugin's thread that hangs.
    deadline = threading.Timer(_EXIT_GRACE, os._exit, [code])
    deadline.daemon = True
    deadline.start()
    return code


def _new_loop() -> asyncio.AbstractEventLoop:
    try:
        import uvloop
    except ImportError:
        return asyncio.new_event_loop()
    return uvloop.new_event_loop()


def _tune_process() -> None:
    # The journal's thread needs the interpreter lock back after every SQLite call.
    sys.setswitchinterval(0.001)
    # Batches allocate in bursts, and what was imported never becomes garbage.
    gc.freeze()
    gc.set_threshold(20_000)
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    with suppress(ValueError, OSError):  # each client of an sse sink takes a descriptor
        resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))


async def _serve(files: ConfigFiles, config: Config) -> None:
    requests = Requests()
    loop = asyncio.get_running_loop()
    loop.add_signal_handler(signal.SIGTERM, requests.on_stop_signal)
    loop.add_signal_handler(signal.SIGINT, requests.on_stop_signal)
    loop.add_signal_handler(signal.SIGHUP, requests.reload.set)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGHUP])
    lost_journal = None
    while not requests.stop.is_set():
        try:
            journal = await Journal.open(config.state_dir, config.journal)
            daemon = Daemon(files, config, journal, requests)
            try:
                await daemon.run(lost_journal)
            finally:
                config = daemon.config
                with suppress(TimeoutError):
                    await asyncio.wait_for(journal.close(), 5)
        except JournalCorrupt as damage:
            if config.journal.when_corrupt != "quarantine":
                raise
            kept = quarantine(config.state_dir)
            reason = (
                f"the journal was damaged ({damage.cause}), so its undelivered events are lost "
                f"too; it is kept as {kept.name}"
            )
            log.error("%s. Starting a new one", reason)
            lost_journal = reason, last_written(kept)
