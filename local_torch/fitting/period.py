"""Chooses how many rows make a step."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from local_torch.checks import whole
from local_torch.diagnostics.sampling import FAR_TOO_FAST, oversampling, useful_step
from local_torch.errors import LocalTorchError
from local_torch.fitting.choice import Wishes
from local_torch.fitting.parts import Parts, check_length
from local_torch.fitting.score import CLEARLY
from local_torch.fitting.search import OnTrial, Search
from local_torch.fitting.thinning import Thinning
from local_torch.settings import Settings

_FEWEST_STEPS = 60
_SHORTEST_MEMORY = 10  # that the settings allow
_FAR_BETTER = 2.0  # than a model by rows, whose period is the one that its user expects


def search_at(
    parts: Parts, wishes: Wishes, every: int, on_trial: OnTrial, counts_rows: bool = False
) -> Search:
    """With `counts_rows`, what the `wishes` say of the plant is said of the log's rows."""
    if every > 1:
        thinning = Thinning.for_log(parts.training.believed, every, wishes.angles)
        parts = parts.thinned(replace(thinning, own_input=bool(wishes.own_input)))
        wishes = replace(_in_steps(wishes, thinning) if counts_rows else wishes, own_input=False)
    return Search(parts, wishes, on_trial)


def best_search(parts: Parts, wishes: Wishes, on_trial: OnTrial) -> Search:
    """At the shortest step that runs about as well as any, by a few trials of each.

    Where a row shows more than noise, the best model by rows stays unless a step is far better, as
    it is behind a dead time of very many rows.
    """
    log, angles = parts.training.believed, list(wishes.angles)
    readings = log.x.copy()
    readings[:, angles] = np.sin(readings[:, angles])
    useful, found = useful_step(readings, log.depths), []
    for every in [useful // 2, useful, 2 * useful] if useful >= FAR_TOO_FAST else []:
        if len(log.x) >= _FEWEST_STEPS * every:
            with suppress(LocalTorchError):  # the stretches, or the test, are too short for it
                search = search_at(parts, wishes, every, on_trial, counts_rows=True)
                check_length(search.parts.tested.believed, search.candidates.start)
                found.append((search.rough.error, search))
    if not found:
        return Search(parts, wishes, on_trial)
    with suppress(LocalTorchError):  # a delay may be too long in rows
        by_row, is_noise = Search(parts, wishes, on_trial), oversampling(readings, log.depths)
        found.insert(
            0, (by_row.rough.error if is_noise else by_row.best.error / _FAR_BETTER, by_row)
        )
    least = min(error for error, _ in found)
    return next(search for error, search in found if error <= CLEARLY * least)


def _in_steps(wishes: Wishes, thinning: Thinning) -> Wishes:
    every, given, settings = thinning.every, Settings.from_keywords(wishes.settings), {}
    if given.memory is not None:
        settings["memory"] = max(given.memory // every, _SHORTEST_MEMORY)
    if given.noise_std is not None:
        settings["noise_std"] = np.multiply(given.noise_std, every**0.5).tolist()
    if given.sensor_std not in ("auto", 0):
        settings["sensor_std"] = np.multiply(given.sensor_std, thinning.noise_shares).tolist()
    if wishes.delay is not None:
        in_steps = np.vectorize(lambda rows: whole("delay", rows, 0) // every, otypes=[int])
        wishes = replace(wishes, delay=in_steps(np.array(wishes.delay, object)).tolist())
    return replace(wishes, settings=wishes.settings | settings)
