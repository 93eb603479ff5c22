import random

from obsta_app.discovery.quality import Counters, Quality

CAPACITY_BPS = 1e9


class QualitySampler:
    """Feeds synthetic samples to a link quality estimator, and records each changed weight factor in ``factors``."""

    def __init__(self):
        self.quality, self.factors = Quality(), []
        self._time = self._sent = self._received = self._bytes = 0

    def add_sample(self, load=0.1, loss=0.0, delay=0.0):
        self._time += 2
        self._sent += 10_000
        self._received += round(10_000 * (1 - loss))
        self._bytes += round(2 * load * CAPACITY_BPS / 8)
        self.quality.delays.append(delay)
        near, far = Counters(self._time, self._sent, 0, self._bytes), Counters(self._time, 0, self._received, 0)
        self.quality.update_counters(near, far, CAPACITY_BPS)
        if self.quality.update_factor():
            self.factors.append(self.quality.factor)


def test_noise_does_not_change_weight():
    sampler, rng = QualitySampler(), random.Random(1)
    for index in range(2000):
        loss = 0.03 if index % 100 == 0 else rng.uniform(-0.005, 0.005)
        sampler.add_sample(rng.uniform(0.1, 0.75), loss, rng.expovariate(200))
    assert sampler.factors == []


def test_delay_loss_and_load_each_raise_weight():
    for impairment in ({"delay": 0.05}, {"loss": 0.08}, {"load": 0.99}):
        sampler = QualitySampler()
        for _ in range(12):
            sampler.add_sample(**impairment)
        assert sampler.quality.factor > 4, impairment


def test_link_saturated_by_own_trees_is_retried_with_backoff():
    sampler, changes = QualitySampler(), []
    for _ in range(4):
        for _ in range(1000):
            sampler.add_sample(load=1.0 if sampler.quality.factor < 2 else 0.0)
        changes.append(len(sampler.factors) - sum(changes))
    assert changes[0] >= 6 and changes[-1] <= 4


def test_counter_reset_is_not_counted_as_loss():
    quality = Quality()
    for time, sent, received in ((0, 9000, 9000), (2, 9900, 10)):
        quality.update_counters(Counters(time, sent, 0, 0), Counters(time, 0, received, 0), CAPACITY_BPS)
    assert quality.loss == 0
