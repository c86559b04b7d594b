"""The paper's Algorithm 1 for geometric rewards, as it is written: one convolution for each row.

It is the baseline of the benchmark and an oracle of the tests.
"""

import numpy as np


def expected_counts(
    nu: float, eta: float, q: np.ndarray, time: np.ndarray, reward: np.ndarray
) -> np.ndarray:
    """Each row's expected moves among the 2d expanded states, with the exits in a last column."""
    d = len(q)
    moves = nu * np.eye(d) + (1 - nu) * (eta * np.eye(d, k=1) + (1 - eta) * np.eye(d, k=-1))
    expanded = np.tile(np.hstack([q[:, None] * moves, np.diag(1 - q)]), (2, 1))
    exits, paying = 1 - expanded.sum(1), np.arange(2 * d) >= d
    pay, step = expanded * paying, expanded * ~paying
    # The algorithm skips the first visit, so a row is found at (reward, time - 1).
    shape = (reward.max() + 2, time.max() + 1, 2 * d)
    ahead, behind = np.zeros(shape), np.zeros(shape)
    ahead[0, 0], behind[0, 0] = exits, np.eye(2 * d)[0]
    for diagonal in range(1, reward.max() + time.max()):
        t = np.arange(max(0, diagonal - reward.max()), min(diagonal, time.max() - 1) + 1)
        r = diagonal - t
        ahead[r, t] = ahead[r - 1, t] @ pay.T + ahead[r, t - 1] @ step.T
        behind[r, t] = behind[r - 1, t] @ pay + behind[r, t - 1] @ step

    def convolve(n_rewards: int, n_times: int) -> np.ndarray:
        before, after = behind[:n_rewards, :n_times], ahead[:n_rewards, :n_times][::-1, ::-1]
        return before.reshape(-1, 2 * d).T @ after.reshape(-1, 2 * d)

    return np.array(
        [
            np.column_stack(
                [pay * convolve(r, t) + step * convolve(r + 1, t - 1), behind[r, t - 1] * exits]
            )
            / ahead[r, t - 1, 0]
            for t, r in zip(time, reward, strict=True)
        ]
    )


def binomial_counts(counts: np.ndarray) -> dict[str, np.ndarray]:
    """Successes and failures for the M-step: for each row, or for each state of the rewards."""
    d = counts.shape[1] // 2
    from_state = counts[:, :d] + counts[:, d:]
    moves, units, exits = from_state[..., :d], from_state[..., d:-1], from_state[..., -1]
    stay, up, down = (np.trace(moves, k, 1, 2) for k in (0, 1, -1))
    up, down = up + exits[:, -1], down + exits[:, 0]
    return {
        "inertia": np.array([stay, up + down]),
        "escalation": np.array([up, down]),
        "reward": np.array([(moves.sum(2) + exits).sum(0), units.sum((0, 2))]),
    }
