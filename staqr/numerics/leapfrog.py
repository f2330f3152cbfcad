"""One Hamiltonian trajectory on the check loss and a Gaussian prior."""

import math

from staqr.numerics.gaussian import project
from staqr.numerics.jit import Array, kernel
from staqr.numerics.rows import Reference, Rows, loss_at
from staqr.numerics.simplicial import backward, forward
from staqr.numerics.variates import fill_normal, uniform


@kernel
def trajectory(
    stream: Array,
    rows: Rows,
    reference: Reference,
    prior: tuple[Array, Array, Array],
    mass: tuple[Array, Array, Array, Array],
    scratch: tuple[Array, Array, Array],
    scale: float,
    step_size: float,
    steps: int,
    change: Array,
) -> tuple[float, float]:
    """Move ``change``, the coefficients' distance from the reference; return loss and acceptance.

    ``prior`` is the entries, precision and deviation of ``gaussian.assemble``, with the deviation
    taken at ``change``. ``mass`` is the factor ``L`` of the mass matrix and the whitened
    constraints. Momentum is whitened too, so a step is ``L'^-1 momentum``. The step size is
    jittered, because a kink that one size keeps hitting would otherwise trap the chain.
    """
    entries, precision, deviation = prior
    starts, factor_rows, factor, constraints = mass
    work, sums, vectors = scratch
    force, momentum, position, velocity = vectors[0], vectors[1], vectors[2], vectors[3]
    fill_normal(stream, momentum)
    project(constraints, len(constraints), momentum)
    size = step_size * (0.7 + 0.6 * uniform(stream))
    energy = 0.0
    for j in range(change.size):
        position[j] = change[j]
        energy -= 0.5 * momentum[j] * momentum[j]

    first_loss = loss = 0.0
    for step in range(steps + 1):
        loss = loss_at(rows, reference, position, work, sums, force)
        potential = loss / scale
        for j in range(change.size):
            force[j] /= scale
            velocity[j] = deviation[j] + (position[j] - change[j])
        for e in range(precision.size):
            pull = precision[e] * velocity[entries[e, 1]]
            force[entries[e, 0]] -= pull
            potential += 0.5 * pull * velocity[entries[e, 0]]
        forward(starts, factor_rows, factor, vectors[:1])
        project(constraints, len(constraints), force)
        kick = size if 0 < step < steps else size / 2
        for j in range(change.size):
            momentum[j] += kick * force[j]
            velocity[j] = momentum[j]
        if step == 0:
            first_loss, energy = loss, energy - potential
        if step == steps:
            energy += potential
        else:
            backward(starts, factor_rows, factor, velocity)
            for j in range(change.size):
                position[j] += size * velocity[j]

    for j in range(change.size):
        energy += 0.5 * momentum[j] * momentum[j]
    chance = 1.0 if energy <= 0.0 else math.exp(-energy)
    if not uniform(stream) < chance:
        return first_loss, chance
    for j in range(change.size):
        change[j] = position[j]
    return loss, chance
