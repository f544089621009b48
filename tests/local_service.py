"""The real service in a thread, for tests that cannot afford the start of a process."""

import socket
import threading
from contextlib import contextmanager

import httpx
import uvicorn

from cellgauge.serving.service.app import create_app
from cellgauge.serving.service.settings import ServiceSettings


@contextmanager
def service(bundle, store):
    """Serve on a free port of loopback, and yield a client. No cell falls silent, or frozen answers would age."""
    app = create_app(ServiceSettings(str(bundle), str(store), poll_s=0, silence_s=0))
    server = uvicorn.Server(uvicorn.Config(app, log_config=None))
    with socket.create_server(("127.0.0.1", 0)) as listener:
        url = f"http://127.0.0.1:{listener.getsockname()[1]}"
        thread = threading.Thread(target=server.run, args=([listener],))
        thread.start()
        try:
            with httpx.Client(base_url=url, timeout=120, trust_env=False) as client:
                yield client
        finally:
            server.should_exit = True
            thread.join()
