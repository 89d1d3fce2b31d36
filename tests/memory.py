"""The memory that torch allocates, also inside its own operators."""

import itertools

from torch.profiler import ProfilerActivity, profile


def peak_and_kept(work):
    """In bytes, beyond what was allocated before."""
    with profile(activities=[ProfilerActivity.CPU], profile_memory=True) as profiler:
        work()
    events = [e for e in profiler.profiler.kineto_results.events() if e.name() == "[memory]"]
    events.sort(key=lambda event: event.start_ns())
    levels = list(itertools.accumulate(event.nbytes() for event in events))
    return max(levels), levels[-1]
