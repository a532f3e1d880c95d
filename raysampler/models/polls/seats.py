"""How votes become seats."""

import numpy as np


def highest_averages(votes: np.ndarray, seats: int, allocation: str, first_divisor: float = 1.0) -> np.ndarray:
    """Seats (outcome, party) by D'Hondt's divisors 1, 2, 3... or Sainte-Laguë's `first_divisor`, 3, 5...

    Every quotient above a cut that cannot give too many seats wins one at once. The few left go one by one.
    """
    total = votes.sum(1, keepdims=True)
    share, step = votes / np.where(total > 0, total, 1), 1 if allocation == "dhondt" else 2
    quota = share * (seats if step == 1 else max(2 * seats - votes.shape[1], 0))
    won = np.where(quota >= first_divisor, (quota + step - 1) // step, 0).astype(np.int64)
    while (rows := np.flatnonzero((won.sum(1) < seats) & (total[:, 0] > 0))).size:
        divisors = np.where(won[rows] > 0, 1 + step * won[rows], first_divisor)
        won[rows, (share[rows] / divisors).argmax(1)] += 1
    return won


def tipping_points(votes: np.ndarray, seats: np.ndarray, won: np.ndarray) -> np.ndarray:
    """Each outcome's unit that completes the winner's majority, counting from its safest; -1 with no majority.

    `votes` is (outcome, unit, party), `seats` (unit,) all go to a unit's winner, and `won` is (outcome, party).
    """
    outcomes, leader = np.arange(len(won)), won.argmax(1)
    rivals = votes.copy()
    rivals[outcomes, :, leader] = -np.inf
    order = np.argsort(rivals.max(2) - votes[outcomes, :, leader], axis=1)
    completing = order[outcomes, (2 * seats[order].cumsum(1) > seats.sum()).argmax(1)]
    return np.where(2 * won.max(1) > seats.sum(), completing, -1)
