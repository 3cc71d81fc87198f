import socket
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from itertools import pairwise

import numpy as np
import pytest
from solver_support import MEAN, lines, product_model, wait_until
from support import model_of

import graphuq as gq
from graphuq.backends import run_batch

pytestmark = pytest.mark.xdist_group("umbridge")

SERVER = """
import functools, sys, time, umbridge
from aiohttp import web

class Product(umbridge.Model):
    def get_input_sizes(self, config): return [1, 1]
    def get_output_sizes(self, config): return [1]
    def supports_evaluate(self): return True
    def supports_gradient(self): return True
    def gradient(self, out_wrt, in_wrt, parameters, sens, config): return [parameters[1 - in_wrt][0] * sum(sens)]
    def __call__(self, parameters, config):
        print(parameters, file=open(sys.argv[2], "a"), flush=True)
        (a,), (b,) = parameters
        time.sleep(b * config.get("pause", 0))
        return [[a * b / float(config.get("divisor", 1)) * float(config.get("factor", 1))] * config.get("size", 1)]

web.run_app = functools.partial(web.run_app, host="127.0.0.1")
umbridge.serve_models([Product("forward")], int(sys.argv[1]))
"""


@pytest.fixture(scope="module")
def real(tmp_path_factory):
    """The address and the log of the umbridge package's own server, which does one run at a time."""
    with socket.create_server(("127.0.0.1", 0)) as free:
        port, log = free.getsockname()[1], tmp_path_factory.mktemp("server") / "log"

    def listening():
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with subprocess.Popen([sys.executable, "-c", SERVER, str(port), log], **quiet) as server:
        try:
            wait_until(listening)
            yield f"http://127.0.0.1:{port}", log
        finally:
            server.kill()


def test_the_servers_gradient_is_used(real):
    url, log = real
    solver = gq.external(gq.UMBridge(url), gradient=True)
    found = gq.compile(model_of(lambda a, b: solver(a, b * b))).gradient(a=3.25, b=2.0)
    assert found == {"a": 4, "b": 13}
    assert "3.249" not in log.read_text()  # which a difference would have asked for


@pytest.fixture
def serve():
    """Start a threaded server whose /Evaluate gives the status and the text that a function returns."""
    servers = []

    def serve(evaluate):
        class Handler(BaseHTTPRequestHandler):
            def do_GET(self):
                self.answer(200, '{"protocolVersion": 1.0, "models": ["forward"]}')

            def do_POST(self):
                self.rfile.read(int(self.headers["Content-Length"]))
                self.answer(*evaluate() if self.path == "/Evaluate" else (200, '{"inputSizes": [1]}'))

            def answer(self, status, text):
                self.send_response(status)
                self.end_headers()
                self.wfile.write(text.encode())

        servers.append(server := ThreadingHTTPServer(("127.0.0.1", 0), Handler))
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        return f"http://127.0.0.1:{server.server_port}", server

    yield serve
    for server in servers:
        server.shutdown()
        server.server_close()


def product(url, name="forward", timeout=None, version=1, **config):
    node = gq.external(gq.UMBridge(url, name, config=config, timeout=timeout), cost=1, version=version)
    return product_model(lambda a, b: node(a, b))


def evaluator(server, retries=0, **options):
    node = gq.external(server, retries=retries, version=1)
    return gq.compile(model_of(lambda x: node(x)), **options)


def test_a_real_server(real, store):
    url, log = real
    before = len(lines(log))
    assert gq.nipc(product(url), 4, store=store, workers=2).mean == pytest.approx(MEAN)
    assert len(lines(log)) - before == 12
    assert gq.nipc(product(url, divisor=2, timeout=60), 4, store=store).mean == pytest.approx(1)
    with pytest.raises(gq.InputError, match="version="):
        gq.nipc(product(url, version=None), 2, store=store)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"divisor": 0}, "HTTP 500 .*Internal Server Error.*the server's log"),
        ({"factor": "nan"}, "returned NaN"),
        ({"size": 2}, "HTTP 500 .*InvalidOutput: Output vector 0 has invalid length"),
        ({"name": "inverse"}, r"not supported .*\['forward'\]"),
    ],
)
def test_a_failure_names_its_cause(real, options, cause):
    with pytest.raises(gq.SolverError, match=cause):
        gq.nipc(product(real[0], **options), 1)


def test_infinity_is_a_result(real):
    assert gq.UMBridge(real[0], config={"factor": "-inf"})(1.0, 2.0).tolist() == [-np.inf]


@pytest.mark.parametrize(
    ("status", "text", "cause"),
    [
        (200, '{"output": [[null]]}', "returned NaN"),
        (200, '{"output": [["inf only"]]}', "inf only.*not lists of numbers"),
        (200, "<html>Sign in</html>", "HTTP 200 .*Sign in"),
        (503, "", "HTTP 503 .*no text"),
    ],
)
def test_answers_of_other_servers(serve, status, text, cause):
    with pytest.raises(gq.SolverError, match=cause):
        evaluator(gq.UMBridge(serve(lambda: (status, text))[0]))(x=1.0)


@pytest.mark.parametrize("concurrency", [None, 1])
def test_waiting_for_other_runs_does_not_count_against_the_timeout(real, concurrency):
    node = gq.external(gq.UMBridge(real[0], config={"pause": 0.1}, timeout=0.5, concurrency=concurrency))
    with ThreadPoolExecutor(10) as threads:
        values = gq.compile(model_of(lambda x: node(x, 1.0)), executor=threads)(x=np.arange(10.0))
    assert values.tolist() == list(range(10))


def test_a_run_that_timed_out_does_not_fail_those_behind_it(real, store):
    node = gq.external(gq.UMBridge(real[0], config={"pause": 1}, timeout=0.3), version=1)
    with pytest.raises(gq.SolverError, match=r"(?s)1 of 3 points.*x2=1.0\) timed out after 0.3 s"):
        gq.compile(model_of(lambda x: node(1.0, x)), store=store)(x=[1, 0.001, 0.002])


@pytest.mark.parametrize(("concurrency", "expected"), [(None, 4), (2, 2)])
def test_a_parallel_server_gets_as_many_runs_as_are_allowed(serve, concurrency, expected):
    together, running, counts = threading.Barrier(expected), set(), []

    def evaluate():
        running.add(threading.get_ident())
        together.wait(10)
        counts.append(len(running))
        together.wait(10)
        running.remove(threading.get_ident())
        return 200, '{"output": [[1]]}'

    with ThreadPoolExecutor(4) as threads:
        server = gq.UMBridge(serve(evaluate)[0], timeout=20, concurrency=concurrency)
        evaluator(server, executor=threads)(x=np.arange(8.0))
    assert counts == [expected] * 8


def test_retries_wait_longer_each_time(serve, monkeypatch):
    monkeypatch.setattr(run_batch, "FIRST_PAUSE", 0.06)
    times = []

    def evaluate():
        times.append(time.monotonic())
        return (503, "starting") if len(times) < 4 else (200, '{"output": [[7]]}')

    assert evaluator(gq.UMBridge(serve(evaluate)[0]), retries=3)(x=1.0) == 7
    assert all(later - earlier >= 0.06 * 2**k for k, (earlier, later) in enumerate(pairwise(times)))


def test_stored_runs_need_no_server(serve, store):
    url, server = serve(lambda: (200, '{"output": [[7]]}'))
    evaluator(gq.UMBridge(url), store=store)(x=1.0)
    server.shutdown()
    server.server_close()
    assert evaluator(gq.UMBridge(url), store=store)(x=1.0) == 7
    with pytest.raises(gq.SolverError, match="no usable answer"):
        evaluator(gq.UMBridge(url), store=store)(x=2.0)


def test_a_server_that_never_answers_times_out():
    with (
        socket.create_server(("127.0.0.1", 0)) as silent,
        pytest.raises(gq.SolverError, match=r"timed out after 0\.1 s"),
    ):
        gq.nipc(product(f"http://127.0.0.1:{silent.getsockname()[1]}", timeout=0.1), 2)
