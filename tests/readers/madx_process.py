"""A fresh MAD-X for the expected values. A fork spares it the imports, which take half a second."""

import multiprocessing
import os
from contextlib import contextmanager

import cpymad.libmadx  # noqa: F401  It is started only in the forks.
from cpymad.madx import Madx
from minrpc.client import Client
from minrpc.service import Service


def _serve(connection):
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    Service(connection).run()


@contextmanager
def fresh_madx():
    ours, theirs = multiprocessing.Pipe()
    process = multiprocessing.get_context("fork").Process(target=_serve, args=[theirs], daemon=True)
    process.start()
    theirs.close()  # so that a crash of MAD-X is an error here, and no endless wait
    client = Client(ours)
    try:
        yield Madx(libmadx=client.get_module("cpymad.libmadx"))
    finally:
        process.kill()
        process.join()
        ours.close()
