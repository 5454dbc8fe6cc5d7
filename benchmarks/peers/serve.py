"""Runs in the peers' environment, for speed.py: a request a line in, its CPU time and answer out."""

import json
import sys
import time

import with_particles
import with_progpy

JOBS = {
    "ProgPy filter": with_progpy.follow,
    "ProgPy prediction": with_progpy.predict,
    "particles filter": with_particles.follow,
}

for line in sys.stdin:
    job, task = json.loads(line)
    work = JOBS[job](**task)  # setting up is not timed
    started = time.process_time()
    answer = work()
    print(json.dumps([time.process_time() - started, answer]), flush=True)
