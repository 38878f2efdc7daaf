"""Fetching a record from the emulated scope, against a bare socket."""

import contextlib
import multiprocessing
import socket
import time
from dataclasses import replace

import numpy as np

from benchmarks.harness import Row, best_times
from labdsp_instruments import ScopeSetup
from labdsp_instruments.drivers.tek_scope import TekScope
from labdsp_instruments.emulator.scope import EmulatedScope
from labdsp_instruments.emulator.server import Server

SETUP = ScopeSetup((1, 2, 3, 4), 50e9, 1000, 0.0, "AUX", 0.5, True, 0.5, (0.0,) * 4)


def serve(pipe):
    """Noise, so that one byte in 256 is a line feed."""
    rng = np.random.default_rng(0)
    server = Server(
        EmulatedScope(lambda wanted: rng.integers(-128, 128, (4, wanted.samples), "i1"))
    )
    pipe.send((server.address, server.port))
    with contextlib.suppress(EOFError):
        pipe.recv()


def bare_fetch(client, samples):
    """The same four blocks, with nothing asked or parsed."""
    blocks = np.empty((4, 3 + len(str(samples)) + samples), np.uint8)
    for channel, block in enumerate(blocks, 1):
        client.sendall(b"DAT:SOU CH%d;:CURV?\n" % channel)
        rest = block.data
        while len(rest):
            rest = rest[client.recv_into(rest) :]


def times(scope, client, samples):
    scope.configure(replace(SETUP, samples=samples))
    scope.acquire(10)
    jobs = (scope.fetch, lambda: bare_fetch(client, samples))
    return best_times(*jobs, repeats=30, clock=time.perf_counter)


def run():
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    context.Process(target=serve, args=(theirs,), daemon=True).start()
    address, port = ours.recv()
    scope = TekScope(address, 10, "@py")
    with ours, contextlib.closing(scope), socket.create_connection(("127.0.0.1", port)) as client:
        queries_s, _ = times(scope, client, SETUP.samples)
        yield Row("The fixed queries of one transfer", 1e3 * queries_s, "ms")
        for samples in (2_000_000, 20_000_000):
            ours_s, bare_s = times(scope, client, samples)
            yield Row(
                f"Four channels of {samples // 10**6} M samples, less the fixed queries",
                (ours_s - queries_s) / bare_s,
                "x",
                f"a bare socket, {1e3 * bare_s:.1f} ms",
                at_most=2,
            )
