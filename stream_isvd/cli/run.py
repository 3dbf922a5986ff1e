"""Running a job in the foreground, with its HTTP server, its progress and its signals."""

import gc
import logging
from contextlib import ExitStack
from typing import TYPE_CHECKING, Any

from stream_isvd.cli import signals
from stream_isvd.cli.progress import progress, summarise
from stream_isvd.pipeline.settings import Settings

if TYPE_CHECKING:
    from stream_isvd.sources.protocol import Source

log = logging.getLogger(__name__)


def run(source: "Source", settings: Settings, options: dict[str, Any]) -> None:
    from stream_isvd.pipeline.job import Job

    gc.freeze()  # so that no collection walks every module, not even the one at exit
    job = Job(source, settings)
    with ExitStack() as stack:
        stack.enter_context(signals.calling(job.stop))
        if options["http"]:
            from stream_isvd.http.server import serve_job

            host, port = options["http"]
            url = stack.enter_context(serve_job(job, host, port, options["token"]))
            log.info("Metrics, health and queries are at %s", url)
        stack.enter_context(progress(job.status, live=options["log_format"] == "text"))
        status = job.run()
    summarise(status, settings.out)
