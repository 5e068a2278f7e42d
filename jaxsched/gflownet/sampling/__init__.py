"""The scan that builds a batch of schedules, and what resamples, corrects or reverses them."""
