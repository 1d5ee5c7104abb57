import os
import pickle
import subprocess
import sys

from scanner.run.job import Job
from scanner.settings import Settings

# The real worker, with a scan that never ends, and that first takes the next thing off standard input.
WORKER = """
import os, time
from scanner.run import worker
def run_job(job, progress, *_):
    progress("started", 0, None)
    progress(os.read(0, 5).decode(), 0, None)
    time.sleep(600)
worker.run_job = run_job
worker.main()
"""


def test_nothing_reads_standard_input_during_a_scan_and_the_worker_still_follows_its_parent():
    parent = subprocess.Popen([sys.executable, "-c", "input()"], stdin=subprocess.PIPE)
    command = [sys.executable, "-c", WORKER, str(parent.pid)]
    with parent, subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as worker:
        try:
            os.write(worker.stdin.fileno(), pickle.dumps((Job("m", "", Settings()), 0, 1)))
            assert pickle.load(worker.stdout)[0] == "started"
            os.write(worker.stdin.fileno(), b"taken")
            assert pickle.load(worker.stdout)[0] == "taken"
            parent.kill()
            assert worker.wait(120) == 0
        finally:
            parent.kill()
            worker.kill()
