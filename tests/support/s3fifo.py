"""S3-FIFO as a plain simulation that sees every hit at once: the yardstick for the sidecar's policies."""

from collections import OrderedDict, deque


def s3fifo_hit_ratio(keys, entries):
    """In percent, from a cold start. The small queue has a tenth of the entries, and one hit there promotes."""
    small, main, ghosts, uses, hits = deque(), deque(), OrderedDict(), {}, 0
    for key in keys:
        if key in uses:
            uses[key] = min(3, uses[key] + 1)
            hits += 1
            continue
        queue = main if ghosts.pop(key, False) else small
        while len(uses) >= entries:
            from_small = len(small) >= max(1, entries // 10)
            oldest = (small if from_small else main).popleft()
            if uses[oldest]:
                uses[oldest] = 0 if from_small else uses[oldest] - 1
                main.append(oldest)
                continue
            del uses[oldest]
            if from_small:
                ghosts[oldest] = True
                if len(ghosts) > entries - entries // 10:
                    ghosts.popitem(last=False)
        uses[key] = 0
        queue.append(key)
    return 100 * hits / len(keys)
