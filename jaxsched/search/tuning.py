"""The settings that decide what hedging and adaptive search make of their measurements."""

from typing import NamedTuple


class MeasuringTuning(NamedTuple):
    """A draw is one guess at the hardware, from the prior or from the fitted model."""

    hedging_judges: int = 512  # fresh draws, so that none judges the schedule that was made for it
    first_batch: int = 4  # of hedged schedules, before there is anything to fit
    budget_for_one_device: int = 4  # from which a call goes to the whole graph on one device
    batch_growth: float = 0.25  # a fit is dear, so each batch adds this share of the data

    proposers: int = 16  # draws to sample for in each batch. Each costs an encoding.
    judges: int = 64  # draws to choose among their schedules by. Each costs only a simulation.
    proposal_share: float = 0.25  # of `samples`, drawn anew in each batch as the fit moves

    # Of the budget on a noisy target: to learn the model first, and last to tell the best apart.
    survey_share: float = 0.5
    race_share: float = 0.2
    finalists: int = 3  # beside the baselines. More would each get too few repeats.


MEASURING = MeasuringTuning()
