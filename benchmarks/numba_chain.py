"""The likelihood's chain in Numba, for Poisson innovations and a complete grid.

It makes the same moves and takes the same scores and controls, a site at a time. It leaves out the
rest of a fit: the pilot, the tables and Newton's method.
"""

import numba
import numpy as np

inlined = numba.njit(inline="always", fastmath=True, error_model="numpy")


@inlined
def uniform(state):
    """SplitMix64, which is quicker than Numba's own generator."""
    state += np.uint64(0x9E3779B97F4A7C15)
    z = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return state, np.float32(np.int64(z >> np.uint64(40))) * np.float32(2.0**-24)


def chains_for(h, w):
    """Compiled for one shape of window, so that the loops over it unroll."""
    size = h * w

    @inlined
    def totals(tally, cell, beta):
        rising = falling = np.float32(0)
        for j in range(size):
            rising += tally[cell, 0, j] * beta[0, j]
            falling += tally[cell, 1, j] * beta[1, j]
        return rising, falling

    @inlined
    def pick(tally, cell, beta, side, level):
        """The position at that level of the running weights, or `size` if they are all 0."""
        position, running = 0, np.float32(0)
        for j in range(size):
            running += tally[cell, side, j] * beta[side, j]
            position += level >= running
        return position

    @inlined
    def twins(tally, cell, beta, k, step, state):
        """The weights of the full and the short twin, for a birth or a death at position k."""
        rising, falling = totals(tally, cell, beta)
        state, u = uniform(state)
        was_on = (step < 0) & (u * (tally[cell, 0, k] + tally[cell, 1, k]) < tally[cell, 1, k])
        state, u = uniform(state)
        u *= np.float32(0.999999) * (rising if was_on else falling)
        flipped = pick(tally, cell, beta, 1 - was_on, u)
        old = beta[0, k] if step < 0 else np.float32(0)
        if was_on:
            return state, was_on, flipped, rising, falling + old - beta[2, flipped]
        return state, was_on, flipped, rising + beta[3, flipped] - old, falling

    @inlined
    def sweep(sites, steps, tally, beta, mean, changes, state):
        rows, columns = sites.shape[0] - h + 1, sites.shape[1] - w + 1
        for i in range(sites.shape[0]):
            for j in range(sites.shape[1]):
                now, step = sites[i, j], steps[i, j]
                odds = mean / np.float32(now + 1) if step > 0 else np.float32(now) / mean
                for k in range(size):
                    s, t = i - h + 1 + k // w, j - w + 1 + k % w
                    changes[k, 0] = -1
                    if odds > 0 and 0 <= s < rows and 0 <= t < columns:
                        cell = s * columns + t
                        state, on, flipped, full, short = twins(tally, cell, beta, k, step, state)
                        weight = beta[1, k] * full + beta[0, k] * short
                        odds *= weight / full if step > 0 else full / weight
                        if step > 0:
                            state, u = uniform(state)
                            on = u * weight < beta[0, k] * short
                        changes[k, 0], changes[k, 1], changes[k, 2] = cell, on, flipped
                state, u = uniform(state)
                if u >= odds:
                    steps[i, j] = -step
                    continue
                sites[i, j] += step
                for k in range(size):
                    cell, on, flipped = changes[k, 0], changes[k, 1], changes[k, 2]
                    if cell >= 0:
                        tally[cell, on, k] += step
                        if on:
                            tally[cell, 1, flipped] -= step
                            tally[cell, 0, flipped] += step
        return state

    @inlined
    def measure(x, sites, tally, beta, mean, odds, sums, state):
        """Add the scores of the coefficients and the mean to `sums`, and then the controls."""
        rows, columns = x.shape
        for i in range(sites.shape[0]):
            for j in range(sites.shape[1]):
                odds[i, j, 0] = mean / np.float32(sites[i, j] + 1)
                odds[i, j, 1] = np.float32(sites[i, j]) / mean
                sums[size] += odds[i, j, 1] - 1
        for s in range(rows):
            for t in range(columns):
                cell = s * columns + t
                rising, falling = totals(tally, cell, beta)
                state, u = uniform(state)
                raised = beta[2, pick(tally, cell, beta, 0, u * rising)]
                state, u = uniform(state)
                lowered = beta[3, pick(tally, cell, beta, 1, u * falling)]
                state, u = uniform(state)
                for k in range(size):
                    p, q, off, on = beta[0, k], beta[1, k], tally[cell, 0, k], tally[cell, 1, k]
                    short, full = falling + p - raised, rising + lowered - p
                    if_on = np.float32(1) / max(q * rising + p * short, np.float32(1e-12))
                    if_off = np.float32(1) / max(q * full + p * falling, np.float32(1e-12))
                    sums[k] += on * (short - rising) * if_on + off * (falling - full) * if_off
                    i, j = s + h - 1 - k // w, t + w - 1 - k % w
                    odds[i, j, 0] *= q + p * falling / (rising + lowered)
                    odds[i, j, 1] *= rising * if_on if u * (on + off) < on else full * if_off
        for i in range(sites.shape[0]):
            for j in range(sites.shape[1]):
                one = np.float32(1)
                flux = one / (one + odds[i, j, 1]) - one / (one + odds[i, j, 0])
                sums[size + 1] += flux
                for k in range(size):
                    s, t = i - h + 1 + k // w, j - w + 1 + k % w
                    if 0 <= s < rows and 0 <= t < columns:
                        sums[size + 2 + k] += flux * x[s, t]
        return state

    @numba.njit(parallel=True, fastmath=True, error_model="numpy")
    def run(grids, betas, means, sweeps, chains):
        """Each chain's mean scores over the second half of its run, with ``beta[0, 0] = 1``."""
        found = np.zeros((len(grids), chains, 2 * size + 2))
        for job in numba.prange(len(grids) * chains):
            n = job // chains
            x, mean, state = grids[n], np.float32(means[n]), np.uint64(job) << np.uint64(40)
            # p and 1 - p, and p again with the stand-ins for nobody to raise and to lower.
            beta = np.empty((4, size + 1), np.float32)
            for k in range(size):
                p = betas[n, k // w, k % w]
                beta[0, k], beta[1, k], beta[2, k], beta[3, k] = p, 1 - p, p, p
            beta[2, size], beta[3, size] = -1, 2
            sites = np.zeros((x.shape[0] + h - 1, x.shape[1] + w - 1), np.int32)
            sites[h - 1 :, w - 1 :] = x
            tally = np.zeros((x.size, 2, size), np.float32)
            for cell in range(x.size):
                s, t = cell // x.shape[1], cell % x.shape[1]
                tally[cell, 1, 0] = x[s, t]
                for k in range(1, size):
                    tally[cell, 0, k] = sites[s + h - 1 - k // w, t + w - 1 - k % w]
            steps, changes = np.full_like(sites, -1), np.empty((size, 3), np.int64)
            odds = np.empty((sites.shape[0], sites.shape[1], 2), np.float32)
            sums, samples = np.zeros(2 * size + 2), sweeps[n] // 2
            for sample in range(samples):
                if sample == samples // 2:
                    sums[:] = 0
                for _ in range(2):
                    state = sweep(sites, steps, tally, beta, mean, changes, state)
                state = measure(x, sites, tally, beta, mean, odds, sums, state)
            found[n, job % chains] = sums / (samples - samples // 2)
        return found

    return run
