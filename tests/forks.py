"""Running a function in a forked child."""

import multiprocessing

PATIENCE = 300  # Seconds, after which a deadlock fails the test.


def in_a_fork(function):
    """What it returns in a forked child, which inherits all that it refers to."""
    context = multiprocessing.get_context("fork")
    ours, theirs = context.Pipe()
    child = context.Process(target=lambda: theirs.send(function()))
    child.start()
    theirs.close()
    try:
        assert ours.poll(PATIENCE), "The child hangs."
        return ours.recv()
    finally:
        child.kill()
        child.join()
