"""Markov chains on the innovations of an INMA field, given its observed cells.

Under the independence coupling, the cells are independent once the innovations are known. Many
chains run side by side, along the last axis of every array:

    state, feasible = init(target, x, guess)    # state.py
    state = step(seed, target, state, sweeps)   # moves.py

`convergence.py` runs them until they mix, for `simulate_given`. `scores.py` reads the derivatives
of the log-likelihood from a state, for the likelihood estimator.
"""
