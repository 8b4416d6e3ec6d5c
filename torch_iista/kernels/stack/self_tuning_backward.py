"""The backward pass of the self-tuning rule, from nothing but each layer's x.

As in `iista_backward.py`, g = q·R and v = p·R, with q = w·r. The rows of R are orthogonal, so
‖g‖² = Σ s²·q² and ⟨Δx, Δg⟩ = Σ w·Δr², and no dense product is needed for them either.
A name that ends in `_bar` is the loss's derivative with respect to that quantity.
"""

import math

from numpy import ndarray

from torch_iista.kernels.compiler import jit, kernel
from torch_iista.kernels.products import add_rows, fill
from torch_iista.kernels.stack.iista_backward import (
    Scratch,
    load_output_bars,
    replay,
    shape_of_lambda0,
    through_residual,
    through_start,
    unit_of_lambda0,
)
from torch_iista.kernels.stack.layout import Cotangents, Record
from torch_iista.kernels.stack.self_tuning_rule import (
    ALPHA,
    K_I,
    KAPPA,
    LAMBDA0,
    RHO,
    RISE,
    TAU,
    SelfTuningRule,
    floor_level,
    guard,
    log_snr_of,
    powers_of,
    shortened,
)

#: The rows of `Scratch.vectors`. All but the last are those of the other forms.
Z_BAR, LAM_BAR, P_BAR, R_BAR, PULLED, EARLIER_R_BAR = range(6)
#: The columns of `Scratch.sums`: ‖g‖², ‖x‖², ‖Δx‖², ⟨Δx, Δg⟩, and the guard's curvature.
PULL, ENERGY, LENGTH, ALONG, GUARD = range(5)


@kernel
def backpropagate(
    rule: SelfTuningRule, record: Record, bars: Cotangents, first: int, stop: int, scratch: Scratch
) -> None:
    lam, lam_bar = scratch.lam[0], scratch.vectors[LAM_BAR]
    for signal in range(first, stop):
        unit = unit_of_lambda0(rule, record, signal)
        unit = max(unit, 0.0) if rule.nonnegative else unit
        for j in range(len(rule.norms)):
            lam[j] = rule.gains[0, LAMBDA0] * abs(unit) * shape_of_lambda0(rule, j)
        replay(rule, ALPHA, record, signal, scratch)
        for k in range(1, len(record.tape)):
            _replay_controller(rule, k, scratch)
        load_output_bars(bars, signal, scratch.x_bar)
        for row in (LAM_BAR, P_BAR, EARLIER_R_BAR):
            fill(scratch.vectors[row], 0.0)
        guard_bar = 0.0
        for k in range(len(record.tape) - 1, -1, -1):
            guard_bar += _through_threshold(rule, record, bars.gains[k], k, scratch)
            pull_bar = _through_floor(rule, bars, k, scratch) if k else 0.0
            _through_integral(rule, bars, k, pull_bar, scratch)
            guard_bar = _through_guard(rule, bars.weights[k], k, guard_bar, scratch) if k else 0.0
            through_residual(record, bars.projected[signal], k, scratch)
        c_bar = 0.0
        for j in range(len(rule.norms)):
            c_bar += lam_bar[j] * shape_of_lambda0(rule, j)
        through_start(rule, record, bars, signal, unit, c_bar)


@jit
def _replay_controller(rule: SelfTuningRule, k: int, scratch: Scratch) -> None:
    """The guard and λ of a layer after the first."""
    previous, x, sums, gains = scratch.x[k], scratch.x[k + 1], scratch.sums[k], rule.gains[k]
    w, r, earlier_r, real = rule.weights[k], scratch.r[k], scratch.r[k - 1], x.dtype.type
    zero = pull = energy = length = along = real(0)
    for j in range(len(x)):
        moved = x[j] - previous[j]
        energy += x[j] * x[j]
        length += moved * moved
    for i in range(len(w)):
        q, change = w[i] * r[i], r[i] - earlier_r[i]
        pull += rule.powers[i] * q * q
        along += w[i] * change * change
    sums[PULL], sums[ENERGY], sums[LENGTH], sums[ALONG] = pull, energy, length, along
    sums[GUARD] = guard(rule, along, length, scratch.sums[k - 1, GUARD])

    level = real(floor_level(rule, sums[PULL], energy, length, gains))
    lam, new_lam, alpha, kappa = scratch.lam[k - 1], scratch.lam[k], gains[ALPHA], gains[KAPPA]
    for j in range(len(x)):
        floor = level - kappa * abs(x[j])
        new_lam[j] = lam[j] + alpha * ((floor if floor > zero else zero) - lam[j])


@jit
def _through_threshold(
    rule: SelfTuningRule, record: Record, gains_bar: ndarray, k: int, scratch: Scratch
) -> float:
    """From the cotangent of x⁺, leaves those of λ⁺ and of g + v, and returns the guard's.

    On the support, x⁺ = x − step·(g + v + sign·λ⁺).
    """
    x, new_x = scratch.x[k + 1], scratch.x[k + 2]
    x_bar, new_x_bar = scratch.x_bar[k + 1], scratch.x_bar[k + 2]
    z_bar, lam_bar = scratch.vectors[Z_BAR], scratch.vectors[LAM_BAR]
    support, real = scratch.supports[k + 1, : scratch.counts[k + 1]], x.dtype.type
    tau, curvature = rule.gains[k, TAU], scratch.sums[k, GUARD]
    step, along = real(shortened(rule, tau, curvature)), real(0)
    for j in support:
        passed = new_x_bar[j]
        along += passed * (new_x[j] - x[j])
        x_bar[j] += passed
        z_bar[j] = -step * passed
        lam_bar[j] += z_bar[j] * math.copysign(real(1), new_x[j])
    add_rows(z_bar, support, record.atoms, scratch.vectors[PULLED])
    if step < tau:
        return -along / curvature
    gains_bar[TAU] += along / tau
    return 0.0


@jit
def _through_floor(rule: SelfTuningRule, bars: Cotangents, k: int, scratch: Scratch) -> float:
    """From the cotangent of λ⁺ to those of λ and x. Returns that of ‖g‖²."""
    x, x_bar, lam = scratch.x[k + 1], scratch.x_bar[k + 1], scratch.lam[k - 1]
    lam_bar, gains, gains_bar = scratch.vectors[LAM_BAR], rule.gains[k], bars.gains[k]
    sums, real, alpha, kappa = scratch.sums[k], x.dtype.type, gains[ALPHA], gains[KAPPA]
    level = real(floor_level(rule, sums[PULL], sums[ENERGY], sums[LENGTH], gains))
    zero = alpha_bar = level_bar = kappa_bar = real(0)
    for j in range(len(x)):
        floor = level - kappa * abs(x[j])
        floor_bar = alpha * lam_bar[j] if floor > zero else zero
        alpha_bar += lam_bar[j] * ((floor if floor > zero else zero) - lam[j])
        level_bar += floor_bar
        kappa_bar -= floor_bar * abs(x[j])
        x_bar[j] -= floor_bar * math.copysign(kappa, x[j])  # which is read only where x is not 0
        lam_bar[j] -= alpha * lam_bar[j]
    gains_bar[ALPHA] += alpha_bar
    gains_bar[KAPPA] += kappa_bar
    return _through_level(rule, bars, k, level, level_bar, scratch)


@jit
def _through_level(
    rule: SelfTuningRule, bars: Cotangents, k: int, level: float, level_bar: float, scratch: Scratch
) -> float:
    """From the cotangent of σ to those of x, the x before it and w. Returns that of ‖g‖²."""
    sums, gains, gains_bar = scratch.sums[k], rule.gains[k], bars.gains[k]
    noise, code, move = powers_of(rule, sums[PULL], sums[ENERGY], sums[LENGTH])
    log_snr, short, still = log_snr_of(rule, noise, code, move)
    factor = 1 + gains[RISE] * (log_snr + still * short)
    factor_bar = level_bar * level / (2 * factor)
    gains_bar[RHO] += level_bar * math.sqrt(noise * factor)
    gains_bar[RISE] += factor_bar * (log_snr + still * short)

    log_bar = factor_bar * gains[RISE] * (1 - still if short > 0 else 1)
    above, below = log_bar / (noise + code), log_bar / (noise + code / rule.highest_snr)
    stilled = factor_bar * gains[RISE] * short / (noise + rule.stillness * move)
    noise_bar = level_bar * level / (2 * noise) + above - below + stilled * (1 - still)
    code_bar, move_bar = above - below / rule.highest_snr, -stilled * still * rule.stillness

    # Both powers are a squared length times q²/r, where q = Σ s²·w over the number of atoms.
    previous, x, w_bar = scratch.x[k], scratch.x[k + 1], bars.weights[k]
    previous_bar, x_bar, real = scratch.x_bar[k], scratch.x_bar[k + 1], x.dtype.type
    twice = 2 * rule.evenness**2 / rule.rank
    for_x, for_move = real(twice * code_bar), real(twice * move_bar)
    for j in range(len(x)):
        moved_bar = for_move * (x[j] - previous[j])
        x_bar[j] += for_x * x[j] + moved_bar
        previous_bar[j] -= moved_bar
    if rule.evenness:
        for_w = real(2 * (code_bar * code + move_bar * move) / (rule.evenness * rule.atoms))
        for i in range(len(w_bar)):
            w_bar[i] += for_w * rule.powers[i]
    return noise_bar / rule.atoms


@jit
def _through_integral(
    rule: SelfTuningRule, bars: Cotangents, k: int, pull_bar: float, scratch: Scratch
) -> None:
    """Goes back through p⁺ = (1 − α)·p + k_i·q, ‖g‖² and q = w·r, to r."""
    w, r, p, w_bar = rule.weights[k], scratch.r[k], scratch.p[k], bars.weights[k]
    p_bar, r_bar, pulled = scratch.vectors[P_BAR], scratch.vectors[R_BAR], scratch.vectors[PULLED]
    carried, real = scratch.vectors[EARLIER_R_BAR], w.dtype.type
    kept, k_i, scale = real(1) - rule.gains[k, ALPHA], rule.gains[k, K_I], real(2 * pull_bar)
    k_i_bar = alpha_bar = real(0)
    for i in range(len(w)):
        q = w[i] * r[i]
        k_i_bar += p_bar[i] * q
        alpha_bar -= p_bar[i] * p[i]
        r_bar[i] = pulled[i] + k_i * p_bar[i] + scale * rule.powers[i] * q
        p_bar[i] = kept * p_bar[i] + pulled[i]
    for i in range(len(w)):
        w_bar[i] += r_bar[i] * r[i]
        r_bar[i] = r_bar[i] * w[i] + carried[i]
        carried[i] = 0
    bars.gains[k, K_I] += k_i_bar
    bars.gains[k, ALPHA] += alpha_bar


@jit
def _through_guard(
    rule: SelfTuningRule, w_bar: ndarray, k: int, guard_bar: float, scratch: Scratch
) -> float:
    """Passes the guard's cotangent to x and r, or returns it for the layer before."""
    sums, real = scratch.sums[k], w_bar.dtype.type
    if sums[GUARD] == rule.memory * scratch.sums[k - 1, GUARD]:
        return rule.memory * guard_bar
    if guard_bar == 0 or sums[GUARD] == 1 or sums[LENGTH] <= rule.least_telling_move:
        return 0.0
    along_bar = real(guard_bar / (sums[LENGTH] + rule.power_floor))
    length_bar, two = real(-along_bar * sums[GUARD]), real(2)
    w, r, earlier_r = rule.weights[k], scratch.r[k], scratch.r[k - 1]
    r_bar, carried = scratch.vectors[R_BAR], scratch.vectors[EARLIER_R_BAR]
    for i in range(len(w)):
        change = r[i] - earlier_r[i]
        w_bar[i] += along_bar * change * change
        carried[i] = -two * along_bar * w[i] * change
        r_bar[i] -= carried[i]
    previous, x = scratch.x[k], scratch.x[k + 1]
    previous_bar, x_bar = scratch.x_bar[k], scratch.x_bar[k + 1]
    for j in range(len(x)):
        moved_bar = two * length_bar * (x[j] - previous[j])
        x_bar[j] += moved_bar
        previous_bar[j] -= moved_bar
    return 0.0
