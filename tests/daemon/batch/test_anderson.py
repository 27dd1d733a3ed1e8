import numpy as np

from rankd.daemon.batch.cluster.anderson import Anderson


def test_acceleration_finds_a_slow_fixed_point_in_few_steps_and_never_goes_negative():
    random = np.random.default_rng(1)
    step = random.random((40, 40)) ** 8
    step *= 0.99 / step.sum(axis=0)
    weights = random.random(40) ** 8
    guess, anderson = np.zeros(40), Anderson()
    for _ in range(60):  # Plain iteration would still be half off.
        guess = anderson.next_guess(guess, weights + step @ guess)
        assert guess.min() >= 0
    np.testing.assert_allclose(guess, np.linalg.solve(np.eye(40) - step, weights), rtol=1e-8)


def test_steps_that_repeat_exactly_give_the_plain_guess():
    anderson, image = Anderson(), np.array([1.0, 2.0])
    for _ in range(3):
        assert anderson.next_guess(np.zeros(2), image).tolist() == [1, 2]
