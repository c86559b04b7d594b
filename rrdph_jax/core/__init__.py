"""The mathematics of one chain, as pure functions of plain arrays.

The equations and algorithms that are cited are those of Pauli and Futschik, "Random Reward
Phase-Type Distributions With Applications in Latent Severity Modeling". Read in this order:

    chain        the chain (π, T, t), and the Inertia-Escalation Model's
    logs         sums and products of probabilities that are held as logarithms
    recursions   the probability of a time and a total: the grid, the convolution, the ladder
    histories    the probability of several readings of one subject
    em           the E-step and the M-step
    hidden_path  the level at each visit, given the time and the total
    moments      expected times and totals
    sampling     draws

Every function works under `jax.jit`, `jax.vmap` and, if it draws nothing, `jax.grad`. None checks
its arguments. `rrdph_jax.fast` gives the same probabilities sooner, and the tests hold it to these.

Example:
    Two levels, whose visits pay geometric rewards. What is the chance of 3 visits that pay 4?

    >>> import jax.numpy as jnp
    >>> from rrdph_jax import core
    >>> chain = core.iem_chain(core.both(0.5), core.both(0.6), n_levels=2)
    >>> q = core.both(jnp.array([0.7, 0.2]))
    >>> cells = core.geometric_grid(core.log(chain.initial), chain.transition, q, 3, 4)
    >>> round(float(jnp.exp(core.close(cells[3 - 1, :, 4], chain.exit))), 6)
    0.011399
"""

from rrdph_jax.core.chain import Chain, atom, both, iem_chain
from rrdph_jax.core.em import Choices, e_step, em_step, newton, share_of_counts
from rrdph_jax.core.hidden_path import backward, expected_rewards, smooth_grid, smooth_ladder
from rrdph_jax.core.histories import Gather, Stretch, best_of, history, total_of
from rrdph_jax.core.logs import LOG_ZERO, exp_below, log, log_add, log_pair, log_sum, or_impossible
from rrdph_jax.core.moments import fundamental_matrix
from rrdph_jax.core.recursions import (
    bernoulli_grid,
    climb,
    close,
    convolution,
    convolve,
    forward,
    geometric_grid,
    ladder,
    move,
)
from rrdph_jax.core.sampling import (
    Jumps,
    choose,
    poisson,
    sample_life,
    sample_path,
    sample_visits,
    step_keys,
)
