"""Algorithm 1 as the paper prints it, in NumPy and SciPy, sharing no code with the library."""

import numpy as np
from scipy.optimize import nnls


def campaign(plant, start, sigma, radius, normals, first_normals, backoff=True, anneal=False):
    """Yield each cycle's workings. ``plant`` maps a scaled point to (cost, *constraints)."""
    n = len(start)
    reference, kept = start, plant(start) + sigma * first_normals
    for k, noise in enumerate(normals, 1):
        delta = radius / np.sqrt(k) if anneal else radius
        sd = sigma / np.sqrt(k) if anneal is True else sigma
        points, values, offsets, s = [reference], [kept], [np.zeros(n)], np.zeros(n)
        violations = 0
        for i in range(n):
            for side, sign in enumerate((1, -1)):
                offset = sign * delta * np.eye(n)[i]
                if -1e-6 <= reference[i] + offset[i] <= 1 + 1e-6:
                    true = plant(np.clip(reference + offset, 0, 1))
                    violations += bool((true[1:] > 0).any())
                    points.append(reference + offset)
                    values.append(true + sd * noise[2 * i + side])
                    offsets.append(offset)
                    s[i] += 1
        points, values = np.array(points), np.array(values)
        design = np.column_stack([points, np.ones(len(points))])
        slopes = np.linalg.lstsq(design, values)[0][:n].T
        kappa = np.abs(slopes[1:]) + 6 * sd[1:, None] * np.sqrt(2) / (s * delta)
        limit = -delta * np.linalg.norm(kappa, axis=1) * backoff
        bounds = values[:, 1:] + 3 * sd[1:]
        active = (bounds >= limit).any(axis=0)
        direction = slopes[0]
        if active.any():
            columns = slopes[1:][active].T
            columns = columns / np.linalg.norm(columns, axis=0)
            direction = direction + columns @ nnls(columns, -direction)[0]
        if np.linalg.norm(direction) <= 1e-4 * np.linalg.norm(slopes[0]):
            direction = np.zeros(n)
        admissible = np.flatnonzero((bounds <= limit).all(axis=1))
        if len(admissible):
            best = admissible[np.argmin(np.array(offsets)[admissible] @ direction)]
            reference, kept = points[best], values[best]
        yield {
            "reference": np.clip(reference, 0, 1),
            "lipschitz": kappa,
            "active": active,
            "experiments": len(points) - 1,
            "violations": violations,
            "stalled": len(admissible) == 0,
        }
