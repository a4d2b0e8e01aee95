"""Heavy, pure work in a process of its own, so that no request waits for it.

The process does one job and ends, so none is left behind by a server that is killed.
"""

import asyncio
import os
import pickle
import sys
from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar

from haulplan.model.errors import HaulplanError

T = TypeVar("T")

_NICENESS = 5
_PATIENCE_S = 1800.0


async def elsewhere(job: Callable[[], T]) -> T:
    pipe, pickled = asyncio.subprocess.PIPE, await asyncio.to_thread(pickle.dumps, job)
    # -P: nothing is imported from the folder that the server happens to run in.
    process = await asyncio.create_subprocess_exec(
        sys.executable, "-P", "-m", __name__, stdin=pipe, stdout=pipe, stderr=pipe
    )
    try:
        answer, complaint = await asyncio.wait_for(process.communicate(pickled), _PATIENCE_S)
    except TimeoutError:
        raise HaulplanError(f"the evaluation took over {_PATIENCE_S:g} s and was ended") from None
    finally:
        with suppress(ProcessLookupError):
            process.kill()
    if process.returncode:
        last_line = complaint.decode(errors="replace").strip().rpartition("\n")[2]
        raise HaulplanError(f"the evaluation failed: {last_line or f'status {process.returncode}'}")
    result: T = await asyncio.to_thread(pickle.loads, answer)
    return result


if __name__ == "__main__":
    os.nice(_NICENESS)
    with os.fdopen(os.dup(1), "wb") as answers:
        os.dup2(2, 1)  # whatever a solver prints must not mix with the answer
        pickle.dump(pickle.load(sys.stdin.buffer)(), answers)
