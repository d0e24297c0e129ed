"""Imported once by the process that workers fork from, so that each is born warm."""

import gc
import signal

import service.api.work.handlers
import service.api.work.jobs
import service.runtime.sweepers  # noqa: F401
from service.api.operations import *  # noqa: F403
from service.api.operations.warm_up import warm_up

warm_up()
gc.freeze()  # spares every later collection, in every child, the imported libraries
signal.signal(signal.SIGTERM, signal.SIG_IGN)  # it ends when the server and its children have
