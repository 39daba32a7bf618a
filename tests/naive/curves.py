"""Nonparametric estimators of a frame of episodes, under a weight for each row."""

import numpy as np
import pandas as pd


def jackknife(estimator, frame, unit="id", copies=None):
    """Each unit's influence, by a complex step in its weights, and the variance."""
    weight = frame["w"].to_numpy(dtype=float)
    units = frame[unit].to_numpy()
    steps = [weight * (1 + 1e-30j * (units == own)) for own in np.unique(units)]
    influence = np.array([np.imag(estimator(step)) / 1e-30 for step in steps])
    copies = np.ones(len(steps)) if copies is None else copies
    return influence, np.tensordot(1 / copies, influence**2, 1)


def _columns(frame):
    to = frame["to"].astype(object).where(frame["to"].notna(), "")
    return (
        frame["from"].to_numpy(dtype=str),
        to.to_numpy(dtype=str),
        frame["start"].to_numpy(),
        frame["stop"].to_numpy(),
    )


def increments(frame, weight, states, s=-np.inf):
    """(time, hazards with recurrences on the diagonal, at risk) at each event time after s."""
    origin, target, start, stop = _columns(frame)
    inside, reached = origin[:, None] == np.array(states), target[:, None] == np.array(states)
    for u in np.unique(stop[(target != "") & (stop > s)]):
        at_risk = (weight * ((start < u) & (u <= stop))) @ inside
        counts = (inside.T * (weight * (stop == u))) @ reached
        yield u, counts / np.where(at_risk.real > 0, at_risk, 1)[:, None], at_risk


def step_matrix(hazard):
    return np.eye(len(hazard)) + hazard - np.diag(hazard.sum(axis=1))


def starting(frame, weight, states, s, origin):
    if origin is not None:
        return np.array([float(state == origin) for state in states])
    own, _, start, stop = _columns(frame)
    counts = (weight * ((start <= s) & (s < stop))) @ (own[:, None] == np.array(states))
    return counts / counts.sum()


def aalen_johansen(frame, weight, states, s, origin, times, what="probability"):
    """(states, times) of probabilities or areas, or (states, states, times) of mean counts."""
    p = starting(frame, weight, states, s, origin)
    steps = list(increments(frame, weight, states, s))
    out = []
    for t in times:
        now, area, counts, before = p, 0 * p, np.zeros((len(p), len(p))), s
        for u, hazard, _ in steps:
            if u <= t:
                area, counts, before = area + now * (u - before), counts + now[:, None] * hazard, u
                now = now @ step_matrix(hazard)
        out.append({"probability": now, "area": area + now * (t - before), "counts": counts}[what])
    return np.stack(out, axis=-1)


def markov_variance(frame, weight, states, s, origin, t, kind):
    """The delta method, one increment at a time."""
    steps = [step for step in increments(frame, weight, states, s) if step[0] <= t]
    p, eye = starting(frame, weight, states, s, origin), np.eye(len(states))

    def onward(first):
        return np.linalg.multi_dot(
            [eye, eye, *(step_matrix(hazard) for _, hazard, _ in steps[first:])]
        )

    total = np.zeros_like(eye)
    if origin is None:
        size = weight[(frame["start"] <= s) & (s < frame["stop"])].sum()
        total += onward(0).T @ (np.diag(p) - np.outer(p, p)) @ onward(0) / size
    for k, (_, hazard, at_risk) in enumerate(steps):
        step, rest = step_matrix(hazard), onward(k + 1)
        for h in np.flatnonzero(at_risk):
            if kind == "greenwood":
                noise = p[h] ** 2 * (np.diag(step[h]) - np.outer(step[h], step[h]))
            else:
                noise = (p @ step)[h] ** 2 * (eye - eye[h]).T @ np.diag(hazard[h]) @ (eye - eye[h])
            total += rest.T @ noise @ rest / at_risk[h]
        p = p @ step
    return total.diagonal()


def nelson_aalen(frame, weight, states, times):
    steps, zero = list(increments(frame, weight, states)), np.zeros((len(states), len(states)))
    return np.stack(
        [sum((hazard for u, hazard, _ in steps if u <= t), zero) for t in times], axis=-1
    )


def in_landmark(frame, s, state):
    seen = frame[(frame["from"] == state) & (frame["start"] <= s) & (s < frame["stop"])]
    return frame["id"].isin(seen["id"]).to_numpy()


def kaplan_meier(time, event, weight, t):
    survival = 1.0
    for u in np.unique(time[event & (time <= t)]):
        if (at_risk := weight[time >= u].sum()).real > 0:
            survival = survival * (1 - weight[event & (time == u)].sum() / at_risk)
    return survival


def jump_shares(time, event, weight):
    before = np.array([kaplan_meier(time, event & (time < u), weight, u) for u in time])
    at_risk = np.array([weight[time >= u].sum() for u in time])
    return event * before * weight / np.where(at_risk.real > 0, at_risk, 1)


def illness_death_times(frame):
    """Z and its event flag, T and its flag, and each subject's first row."""
    healthy, last = frame[frame["from"] == "H"].groupby("id").tail(1), frame.groupby("id").tail(1)
    first = np.flatnonzero(~frame["id"].duplicated())
    return (
        healthy["stop"].to_numpy(),
        healthy["to"].notna().to_numpy(),
        last["stop"].to_numpy(),
        (last["to"] == "D").to_numpy(),
        first,
    )


def non_markov(frame, weight, method, s, origin, t):
    """(H, I, D) in an illness-death model."""
    z, left, total, died, first = illness_death_times(frame)
    w = weight[first]
    if method == "pepe":
        w = w * in_landmark(frame, s, origin)[first]
        healthy = kaplan_meier(z, left, w, t) if origin == "H" else 0
        alive = kaplan_meier(total, died, w, t)
        return np.array([healthy, alive - healthy, 1 - alive])
    share, healthy_at_s = jump_shares(total, died, w), kaplan_meier(z, left, w, s)
    if origin == "I" and method == "km_weighted":
        stay = share[(z <= s) & (total > t)].sum() / share[(z <= s) & (total > s)].sum()
        return np.array([0, stay, 1 - stay])
    if origin == "I":
        dead = share[(z <= s) & (s < total) & (total <= t)].sum() / (
            kaplan_meier(total, died, w, s) - healthy_at_s
        )
        return np.array([0, 1 - dead, dead])
    healthy = kaplan_meier(z, left, w, t) / healthy_at_s
    if method == "km_weighted":
        ill = share[(s < z) & (z <= t) & (t < total)].sum() / healthy_at_s
        return np.array([healthy, ill, 1 - healthy - ill])
    dead = share[(z > s) & (total <= t)].sum() / healthy_at_s
    return np.array([healthy, 1 - healthy - dead, dead])


def gap_distribution(frame, weight, limits):
    """P(gap k <= limits[k] for all k)."""
    total, known, inside, w = [], [], [], []
    for _, rows in frame.assign(position=range(len(frame))).groupby("id"):
        events = rows["stop"][pd.notna(rows["to"])].to_numpy()[: len(limits)]
        done, entry = len(events) == len(limits), rows["start"].iloc[0]
        total.append((events[-1] if done else rows["stop"].iloc[-1]) - entry)
        known.append(done or rows["to"].iloc[-1] == "D")
        inside.append(done and (np.diff(events, prepend=entry) <= limits).all())
        w.append(weight[rows["position"].iloc[0]])
    return jump_shares(np.array(total), np.array(known), np.array(w)) @ np.array(inside)


def rate(frame, weight, pair, low, high):
    origin, target, start, stop = _columns(frame)
    exposure = np.maximum(np.minimum(stop, high) - np.maximum(start, low), 0) * (origin == pair[0])
    return (
        weight
        @ ((origin == pair[0]) & (target == pair[1]) & (low < stop) & (stop <= high))
        / (weight @ exposure)
    )


def smoothed(frame, weight, pair, t, width):
    rows = frame[frame["from"] == pair[0]]
    nodes, node_weights = np.polynomial.legendre.leggauss(8)
    low, high = max(-1, (rows["start"].min() - t) / width), min(1, (rows["stop"].max() - t) / width)
    grid = low + (high - low) * (nodes + 1) / 2
    m = [node_weights @ (0.75 * (1 - grid**2) * grid**k) * (high - low) / 2 for k in range(3)]
    value = 0
    for u, hazard, _ in increments(frame, weight, list(pair)):
        if abs(v := (u - t) / width) < 1:
            value = (
                value
                + 0.75
                * (1 - v**2)
                * (m[2] - m[1] * v)
                / (m[0] * m[2] - m[1] ** 2)
                * hazard[0, 1]
                / width
            )
    return value if np.real(value) > 0 else 0 * value


def logrank_scores(frame, weight, pair, group):
    origin, target, start, stop = _columns(frame)
    event, member = (origin == pair[0]) & (target == pair[1]), group[:, None] == np.unique(group)
    score = np.zeros(member.shape[1])
    for i in np.flatnonzero(event):
        at_risk = weight * ((origin == pair[0]) & (start < stop[i]) & (stop[i] <= stop))
        score = score + weight[i] * (member[i] - at_risk @ member / at_risk.sum())
    return score
