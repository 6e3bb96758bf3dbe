"""`horizon` in plain NumPy, to read, copy and change. The numbers (1) to (10) are the equations of
docs/horizon.md. It is slower than the built-in method, and takes no design SNR.

Try it: onebit run --set precoder.method=examples/plain_horizon.py:horizon --set link.blocks=4
"""

import numpy as np
from scipy.special import erf

from precoder import modulate


def qam_levels(lone_margin, cost, strength, power, V, N, bits):
    """Each user's usual margin with QAM, which sets its gain: equation (10)."""
    need = cost / strength**2
    level = np.sqrt(1 + np.log(need.max() / need) / 7) / strength
    level *= lone_margin / np.sqrt(cost @ level**2)
    level = np.maximum(level, min(2, 0.6 * lone_margin / np.sqrt(cost.sum())))
    level *= lone_margin / np.sqrt(cost @ level**2)
    share = cost * level**2 / lone_margin**2  # of the transmit power
    taps = max(share @ (power[:V].sum(axis=0) ** 2 / ((power[:V] ** 2).sum(axis=0) + 1e-30)), 1)
    averaged = min(3 * taps - 2, V + taps - 1) / (share @ share)
    backoff = min((0.3 + 0.2 * bits) / averaged, 0.1 * bits) + 0.02 * (bits - 4)
    return level * 1.02 / ((1 + len(cost) / N) * (1 + backoff))


def real_matrix(matrix):
    """The real form of a complex matrix, for vectors in the order Re, Im, Re, Im, ..."""
    return np.kron(matrix.real, np.eye(2)) + np.kron(matrix.imag, [[0, -1], [1, 0]])


def round_vector(x, candidates, columns, nu, Q, higher_terms):
    """The signs s that make the loss (9) small, where d = columns (s - x)."""
    z, J, signs = columns.T @ nu, columns.T @ Q @ columns, np.empty_like(x)
    for j in [*np.setdiff1d(np.arange(len(x)), candidates), *candidates]:
        settled = j not in candidates and abs(x[j]) >= 0.8
        signs[j] = -1 if (x[j] if settled else z[j] + J[j, j] * x[j]) < 0 else 1
        z -= J[j] * (signs[j] - x[j])

    tabu_until, loss, lowest, best_loss = np.zeros(len(x)), 0.0, 0.0, np.inf
    for step in range(5 * len(candidates)):
        if (finer_loss := loss + higher_terms(columns @ (signs - x))) < best_loss - 1e-3:
            best, best_loss = signs.copy(), finer_loss
        lowest, cost = min(lowest, loss), 2 * (signs * z + J.diagonal())
        allowed = ((tabu_until <= step) | (loss + cost < lowest - 1e-3)) & (J.diagonal() > 0)
        if len(choices := candidates[allowed[candidates]]):
            j = choices[np.argmin(cost[choices])]
            loss, z, signs[j] = loss + cost[j], z + 2 * signs[j] * J[j], -signs[j]
            tabu_until[j] = step + 3 + int(4 * 0.6180339887498949 * step) % 4
    return best


def horizon(channel, symbols, order, modulation="psk", warmup_slots=0, lookahead=None):
    """channel: [tap, user, antenna]; symbols: [slot, user]. Gives ±1±1j, [slot, antenna]."""
    L, K, N = channel.shape
    V = min(L - 1 if lookahead is None else lookahead, max(4 * L, 24)) + 1  # vectors in the window
    S = max(V + min(L - 1, 2), L)  # slots in the window
    points = modulate(np.arange(order), order, modulation=modulation)[:, None]
    qam = modulation == "qam" and order > 4
    distance = abs(points.real).min() if qam else np.sin(np.pi / order)  # a point's own margin

    # The loss. Each user's taps are scaled to a mean power of 1 an antenna.
    amplitude = np.sqrt((abs(channel) ** 2).sum(axis=0).mean(axis=1))
    if not amplitude.all():
        raise ValueError("a user has no channel; leave that user out")
    H, strength = channel / amplitude[:, None], amplitude / amplitude.min()
    power = (abs(H) ** 2).mean(axis=2)  # [tap, user]
    spectrum = np.fft.fft(H[:V], 4 * min(V, L), axis=0)
    gram = spectrum @ spectrum.conj().transpose(0, 2, 1) / N + 0.01 * np.eye(K)
    zf_cost = 1.01 * np.linalg.inv(gram).mean(axis=0).diagonal().real
    lone_margin = distance * 2 * N / np.sqrt(np.pi)
    if qam:  # a margin is Re(weight y) - gain offset; weights and offsets are [symbol, row]
        level = qam_levels(lone_margin, zf_cost, strength, power, V, N, np.log2(order))
        beta = 1 / np.hypot(level / 10.5, 0.6)
        weights = np.tile([1, -1, -1j, 1j], (order, 1))
        along = (weights * points).real
        offsets = along - distance * (1 + (along < along.min() + 1e-9) * 2 / np.mean(beta * level))
    else:
        weakest = 0.95 * lone_margin / np.sqrt(max(sum(zf_cost / strength**2), 1))  # (2)
        beta = np.minimum(strength / np.hypot(weakest / 10.5, 0.6), 4)  # (3)
        level = weakest / np.hypot(weakest / 10.5, 0.6) / beta
        weights = points.conj() * (distance + np.array([1j, -1j]) * np.cos(np.pi / order))
        offsets = np.zeros(weights.shape)
    gain, usual = level / distance, level / beta / np.mean(level / beta)  # the usual multiplier
    targets = beta * level * (0.65 + 0.35 * np.sqrt(power.cumsum(axis=0)))

    # The regulariser
    variance = power @ (usual * beta) ** 2 * (1 if qam else 2 * distance**2 + 0.05)  # by tap
    sigma = np.sqrt(variance.sum())
    unknown = np.array([variance[V - v :].sum() for v in range(V)])
    deviation = np.sqrt(np.maximum(sigma**2 - unknown, 1e-6 * sigma**2))
    unknown[0] = 0
    w = np.sqrt((0.18 * sigma) ** 2 + 1.6**2 * unknown)[:, None]  # (4)
    isi_weight = sigma / (0.08 * 2 * N)

    # The step sizes, and the one matrix that is inverted
    A = real_matrix(sum(np.kron(np.eye(S, V, -lag), tap) for lag, tap in enumerate(H)))
    D = erf(w / (np.sqrt(2) * deviation[:, None])) / w  # (5)
    AD = A * D.repeat(2 * N)
    later = (AD * A)[:, 2 * N :].sum(axis=1).reshape(S, K, 2)
    E = 0.5 * (AD * A).sum(axis=1).reshape(S, K, 2) + 1 / (usual * beta**2)[:, None]
    E[V:] = 1 / isi_weight
    inverse = np.linalg.inv(AD @ A.T + np.diag(E.ravel()))

    x, g = np.zeros((2, V, 2 * N))
    isi, y, mu = np.zeros((3, S, K, 2))
    multipliers = np.zeros((S, K, weights.shape[1]))
    scale, mean_scale, sent = 0.0, 0.0, []

    def needed_scale():
        return scale + 0.5 * np.log(np.mean(g[0] ** 2) / deviation[0] ** 2 + 1e-20)

    def newton_step(c):
        """Equation (6). Gives the multipliers, and the loss's negative gradient and Hessian."""
        old = np.maximum(multipliers, 1e-3)
        exponent = target - scale - np.log(old)
        F = np.einsum("skr,skri,skrj->skij", old, rows, rows) + quadratic[..., None] * np.eye(2)
        right = y + c * (np.einsum("skr,skri->ski", old * (1 + exponent), rows) - mu)
        point = np.linalg.solve(np.eye(2) + c[..., None] * F, right[..., None])[..., 0]
        change = exponent - np.einsum("skri,ski->skr", rows, point)
        new = old * np.where(change > -0.5, 1 + change, -0.25 / np.minimum(change, -0.5))
        new = np.minimum(new, 1e4) * active
        return new, np.einsum("skr,skri->ski", new, rows) - quadratic * point, F

    def higher_terms(d):
        u = np.einsum("kri,ki->kr", rows[0], d[: 2 * K].reshape(K, 2))
        return np.sum(multipliers[0] * (u**4 / 24 - u**3 / 6))

    for t in range(len(symbols)):
        slot, ended = t + np.arange(S), t + V > len(symbols)
        known = slot < min(t + V, len(symbols))
        counted = slot >= min(warmup_slots, V - 1)
        window = symbols[np.where(known, slot, t)]
        active = (known & counted)[:, None, None]
        rows = beta[:, None] * weights[window].conj() * active
        rows = np.stack([rows.real, rows.imag], axis=-1)  # (1): the loss is exp(target - rows y)
        target = (
            targets[np.minimum(slot, L - 1), :, None] + (beta * gain)[:, None] * offsets[window]
        )
        quadratic = isi_weight * (~known & (not ended))[:, None, None]
        multipliers = np.where(multipliers == 0, usual[:, None] * active, multipliers)

        for iteration in range(1, 41):
            old_scale, scale = scale, max(needed_scale() - np.log(2), mean_scale, scale - 3)
            multipliers, mu, g = (a * np.exp(old_scale - scale) for a in (multipliers, mu, g))
            multipliers, nu, _ = newton_step(E)
            y = y + 1.7 * E * (nu - mu)
            moved = x + (g - (0.18 * sigma if ended else w) * x) / (w + 0.6 / D)
            x = x + 1.36 * (moved.clip(-1, 1) - x)  # (7)
            residual = (y - isi).ravel() - A @ x.ravel()
            step = (inverse @ residual).reshape(S, K, 2)  # (8)
            mu, y = mu + step, y - E * step
            old_g, g = g, (mu.ravel() @ A).reshape(V, 2 * N)
            x = x + D * (g - old_g)
            if iteration >= 3 and step.ravel() @ residual < 0.004 * len(residual):
                break
        if t >= L - 1 and not ended:
            rate = max(0.03, 1 / (t - L + 6))
            mean_scale += rate * np.clip(needed_scale() - mean_scale, -3, 5)
            mean_scale = max(mean_scale, -1.5 if qam else -30)

        multipliers, nu, F = newton_step(later)
        Q = np.linalg.solve(np.eye(2) + later[..., None] * F, F).reshape(-1, 2, 2)
        Q = np.einsum("ab,aij->aibj", np.eye(S * K), Q).reshape(len(A), len(A))
        columns = A[:, : 2 * N]
        certainty = abs(g[0] + 0.6 / D[0] * x[0]) / (np.linalg.norm(columns, axis=0) + 1e-15)
        candidates = np.argsort(certainty, kind="stable")[: max(32, 4 * K)][::-1]
        sent.append(round_vector(x[0], candidates, columns, nu.ravel(), Q, higher_terms))

        isi = isi + (columns @ sent[-1]).reshape(S, K, 2)
        state = (x, g, isi, y, mu, multipliers)
        x, g, isi, y, mu, multipliers = (np.concatenate([a[1:], 0 * a[:1]]) for a in state)
    return np.array(sent).view(complex)
